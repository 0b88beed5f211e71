version: 1
policies:
  - {name: no-loops, kind: loop-free}
  - {name: web, from: office, to: server, match: {ip.proto: tcp, l4.dst: 443}, via: [firewall]}
