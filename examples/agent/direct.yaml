# For interlock apply: s1 reaches h2 by its link to s2.
version: 1
devices:
  s1: {rules: [{match: {ip.dst: 10.0.2.0/24}, out: 2}]}
  s2: {rules: [{match: {ip.dst: 10.0.2.0/24}, out: 1}]}
  s3: {}
hosts:
  h2: {address: 10.0.2.2}
links:
  - endpoints: [h2, "s2:1"]
  - endpoints: ["s1:2", "s2:2"]
  - endpoints: ["s1:3", "s3:2"]
  - endpoints: ["s2:3", "s3:3"]
