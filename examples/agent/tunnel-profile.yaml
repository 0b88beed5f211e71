# A profile for a router that puts packets into tunnels and forwards those by their tunnel id.
version: 1
ports: {drop: 511}
fields: {tunnel.id: 16}
tables:
  - name: MyIngress.ipv4_lpm
    when: {eth.type: ipv4}
    otherwise: {goto: MyIngress.myTunnel_exact}
    match: {hdr.ipv4.dstAddr: ip.dst}
    default: NoAction
    actions:
      MyIngress.ipv4_forward: {move: {eth.src: eth.dst}, set: {eth.dst: $dstAddr}, out: $port}
      MyIngress.myTunnel_ingress: {set: {eth.type: 0x1212, tunnel.id: $dst_id}, goto: MyIngress.myTunnel_exact}
      MyIngress.drop: drop
      NoAction: miss
  - name: MyIngress.myTunnel_exact
    when: {eth.type: 0x1212}
    match: {hdr.myTunnel.dst_id: tunnel.id}
    default: MyIngress.drop
    actions:
      MyIngress.myTunnel_forward: {out: $port}
      MyIngress.myTunnel_egress: {set: {eth.type: ipv4, tunnel.id: 0, eth.dst: $dstAddr}, out: $port}
      MyIngress.drop: drop
