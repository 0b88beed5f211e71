# A classic loop. The core sends all of 10.8.0.0/22 to the branch, which uses only part of it
# and sends the rest back by its default route.
version: 1
hosts:
  office: {address: 10.8.1.0/24}
devices:
  core:
    external: [uplink]
    rules:
      - {name: branch summary, match: {ip.dst: 10.8.0.0/22}, out: down}
      - {name: internet, match: {ip.dst: 0.0.0.0/0}, out: uplink}
  branch:
    rules:
      - {name: office, match: {ip.dst: 10.8.1.0/24}, out: lan}
      - {name: default, match: {ip.dst: 0.0.0.0/0}, out: up}
links:
  - endpoints: ["core:down", "branch:up"]
  - endpoints: ["branch:lan", office]
