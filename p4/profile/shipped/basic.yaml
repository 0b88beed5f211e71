# basic.p4 of the P4 tutorials: one IPv4 routing table.
version: 1
ports: {drop: 511}
tables:
  - name: MyIngress.ipv4_lpm
    when: {eth.type: ipv4}
    match: {hdr.ipv4.dstAddr: ip.dst}
    default: MyIngress.drop
    actions:
      MyIngress.ipv4_forward: {move: {eth.src: eth.dst}, set: {eth.dst: $dstAddr}, out: $port}
      MyIngress.drop: drop
      NoAction: miss
