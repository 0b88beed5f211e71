# Four BGP routers in a ring. r1 and r3 each announce the prefix of a host.
version: 1
hosts:
  h1: {address: 10.1.0.0/24}
  h2: {address: 10.2.0.0/24}
devices:
  r1: {rules: [{match: {ip.dst: 10.1.0.0/24}, out: 3}]}
  r2: {}
  r3: {rules: [{match: {ip.dst: 10.2.0.0/24}, out: 3}]}
  r4: {}
links:
  - endpoints: ["r1:1", "r2:2"]
  - endpoints: ["r2:1", "r3:2"]
  - endpoints: ["r3:1", "r4:2"]
  - endpoints: ["r4:1", "r1:2"]
  - endpoints: [h1, "r1:3"]
  - endpoints: [h2, "r3:3"]
