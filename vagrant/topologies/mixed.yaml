# h1 - b1 - b2 - r1 - h2, where b1 and b2 speak BGP and r1 is a Linux router. The switch s1 is a second way from r1 to b1.
version: 1
hosts:
  h1: {address: 10.1.0.0/24}
  h2: {address: 10.2.0.0/24}
devices:
  b1: {rules: [{match: {ip.dst: 10.1.0.0/24}, out: 1}]}
  b2: {rules: [{match: {ip.dst: 10.2.0.0/24}, out: 2}]}
  r1:
    rules:
      - {match: {ip.dst: 10.1.0.0/24}, out: 2}
      - {match: {ip.dst: 10.2.0.0/24}, out: 1}
      - {match: {ip.dst: 10.0.0.0/8}, drop: true}
  s1: {}
links:
  - endpoints: [h1, "b1:1"]
  - endpoints: ["b1:2", "b2:1"]
  - endpoints: ["b2:2", "r1:2"]
  - endpoints: ["r1:1", h2]
  - endpoints: ["r1:3", "s1:1"]
  - endpoints: ["s1:2", "b1:3"]
