# Guests and staff share an access switch. The servers lie behind a firewall, an IDS and two aggregation switches.
#
#   h1, h4 (guests) -+                       +- a2 -+        +- h2
#                    +- access - fw - ids ---+      +- rack -+
#   h5 (staff) ------+                       +- a3 -+        +- h3
version: 1
hosts:
  h1: {address: 10.0.1.1}
  h2: {address: 10.0.2.2}
  h3: {address: 10.0.2.3}
  h4: {address: 10.0.1.4}
  h5: {address: 10.0.1.5}
devices:
  access:
    rules:
      - {match: {in_port: [1, 2], ip.dst: 10.0.2.2}, out: 4}
      - {match: {in_port: 3, ip.dst: 10.0.0.0/22}, out: 4}
  fw:
    rules:
      - {match: {ip.proto: tcp, l4.dst: 23}, priority: 100, drop: true}
      - {match: {ip.dst: 10.0.2.2/31}, out: 2}
      - {match: {ip.dst: 10.0.0.1}, out: 2}
      - {drop: true}
  ids:
    rules:
      - {match: {ip.dst: 10.0.0.0/22}, out: [2, 3]}
  a2:
    rules:
      - {match: {ip.dst: 10.0.2.0/24}, out: 2}
      - {match: {ip.dst: 10.0.0.1}, set: {ip.dst: 10.0.2.2}, out: 2}
      - {drop: true}
  a3:
    rules:
      - {match: {ip.dst: 10.0.2.0/24}, out: 2}
      - {match: {ip.dst: 10.0.0.1}, set: {ip.dst: 10.0.2.3}, out: 2}
      - {drop: true}
  rack:
    rules:
      - {match: {ip.dst: 10.0.2.2}, out: 3}
      - {match: {ip.dst: 10.0.2.3}, out: 4}
      - {drop: true}
links:
  - endpoints: [h1, "access:1"]
  - endpoints: [h4, "access:2"]
  - endpoints: [h5, "access:3"]
  - endpoints: ["access:4", "fw:1"]
  - endpoints: ["fw:2", "ids:1"]
  - endpoints: ["ids:2", "a2:1"]
  - endpoints: ["ids:3", "a3:1"]
  - endpoints: ["a2:2", "rack:1"]
  - endpoints: ["a3:2", "rack:2"]
  - endpoints: ["rack:3", h2]
  - endpoints: ["rack:4", h3]
