# Several tables, metadata, a label stack, weighted ECMP, fast failover and a mirror port.
version: 1
spare-tag: ip.dscp
fields:
  zone: {width: 2, scratch: true}
hosts:
  staff: {address: [10.1.0.0/24, "2001:db8:1::/64"]}
  guests: {address: 10.2.0.0/24}
  servers: {address: [10.3.0.0/24, "2001:db8:3::/64"]}
  tap: {}
devices:
  edge:
    external: [wan]
    tables:
      - name: classify
        rules:
          - {match: {in_port: staff}, set: {zone: 1}, goto: filter}
          - {match: {in_port: [guests, wan]}, set: {zone: 2}, goto: filter}
          - {priority: -1, goto: route}
      - name: filter
        rules:
          - {name: web, match: {ip.proto: tcp, l4.dst: [80, 443, 8000-8999]}, priority: 30, goto: route}
          - {name: keep out, match: {zone: 2, ip.dst: [10.0.0.0/8, "2001:db8::/32"]}, priority: 20, drop: true}
          - {name: permit, goto: route}
      - name: route
        rules:
          - {match: {ip.dst: [10.1.0.0/24, "2001:db8:1::/64"]}, out: staff}
          - {match: {ip.dst: 10.2.0.0/24}, out: guests}
          - {match: {ip.dst: [10.3.0.0/24, "2001:db8:3::/64"]}, push: mpls, set: {mpls: 300}, out: {1: 3, 2: 1}}
          - {match: {ip.dst: 0.0.0.0/0}, out: wan}
  core:
    rules:
      - name: to the servers, mirrored
        match: {mpls: 300, in_port: [1, 2]}
        priority: 100
        all:
          - {pop: mpls, out: servers}
          - {out: mirror}
      - name: back to the edge
        match: {in_port: servers}
        any:
          - {out: 1, watch: 1}
          - {out: 2, watch: 2}
links:
  - endpoints: [staff, "edge:staff"]
  - endpoints: [guests, "edge:guests"]
  - endpoints: ["edge:1", "core:1"]
  - endpoints: ["edge:2", "core:2"]
  - endpoints: ["core:servers", servers]
  - {endpoints: ["core:mirror", tap], one-way: true}
