# The basic pipeline of ONOS: one ternary table, and weighted next hops behind a selector.
version: 1
ports: {cpu: 255, drop: 511}
metadata: {next_hop_id: 16}
tables:
  - name: ingress.table0_control.table0
    match:
      standard_metadata.ingress_port: in_port
      hdr.ethernet.src_addr: eth.src
      hdr.ethernet.dst_addr: eth.dst
      hdr.ethernet.ether_type: eth.type
      hdr.ipv4.src_addr: ip.src
      hdr.ipv4.dst_addr: ip.dst
      hdr.ipv4.protocol: {field: ip.proto, when: {eth.type: ipv4}}
      local_metadata.l4_src_port: {field: l4.src, when: {eth.type: ipv4}}
      local_metadata.l4_dst_port: {field: l4.dst, when: {eth.type: ipv4}}
    actions:
      ingress.table0_control.set_egress_port: {out: $port}
      ingress.table0_control.set_next_hop_id: {set: {next_hop_id: $next_hop_id}, goto: ingress.wcmp_control.wcmp_table}
      ingress.table0_control.send_to_cpu: drop
      ingress.table0_control.drop: drop
  - name: ingress.wcmp_control.wcmp_table
    when: {next_hop_id: 1..65535}
    match: {local_metadata.next_hop_id: next_hop_id}
    default: NoAction
    actions:
      ingress.wcmp_control.set_egress_port: {out: $port}
      NoAction: miss
ignore:
  - ingress.host_meter_control.host_meter_table
