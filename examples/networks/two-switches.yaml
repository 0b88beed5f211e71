# Two hosts, and two switches joined by two links.
version: 1
hosts:
  h1: {address: 10.0.1.1}          # optional; an address or a prefix
  h2: {address: 10.0.2.0/24}
devices:
  s1:
    rules:                         # the highest priority wins; it defaults to the length of ip.dst; no match drops
      - {match: {ip.dst: 10.0.2.0/24}, out: [2, 3]}                 # any one of them; `copy:` sends to all
      - {match: {ip.dst: 10.0.9.9}, set: {ip.dst: 10.0.2.2}, out: 2}
      - {match: {ip.proto: tcp, l4.dst: 23}, priority: 100, drop: true}
  s2:
    rules:
      - {match: {ip.dst: 10.0.2.0/24}, out: 1}
links:
  - endpoints: [h1, "s1:1"]
  - endpoints: ["s1:2", "s2:2"]
  - endpoints: ["s1:3", "s2:3"]
  - endpoints: ["s2:1", h2]
