# Web traffic from the office goes round the firewall, and the lab's prefix loops between left and core.
#
#   office - edge - left - core - server
#               \          /
#                 firewall
version: 1
hosts:
  office: {address: 10.0.1.0/24}
  server: {address: 10.0.2.0/24}
devices:
  edge:
    rules:
      - {match: {ip.dst: 10.0.0.0/16}, out: 2}
  left:
    rules:
      - {match: {ip.dst: 10.0.0.0/16}, out: 2}
  firewall:
    rules:
      - {match: {ip.dst: 10.0.2.0/24}, out: 2}
  core:
    rules:
      - {match: {ip.dst: 10.0.2.0/24}, out: 1}
      - {match: {ip.dst: 10.0.9.0/24}, out: 2}
links:
  - endpoints: [office, "edge:1"]
  - endpoints: ["edge:2", "left:1"]
  - endpoints: ["edge:3", "firewall:1"]
  - endpoints: ["left:2", "core:2"]
  - endpoints: ["firewall:2", "core:3"]
  - endpoints: ["core:1", server]
