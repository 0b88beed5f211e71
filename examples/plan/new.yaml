# H1 reaches H3 by T1, A2, C1, A4 and T3.
version: 1
spare-tag: vlan
hosts:
  H1: {address: 10.0.1.1}
  H3: {address: 10.0.3.1}
devices:
  T1: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 3}]}
  A1: {}
  A2: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 2}]}
  C1: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 4}]}
  A3: {}
  A4: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 2}]}
  T3: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 1}]}
links:
  - endpoints: [H1, "T1:1"]
  - endpoints: ["T1:2", "A1:1"]
  - endpoints: ["T1:3", "A2:1"]
  - endpoints: ["A1:2", "C1:1"]
  - endpoints: ["A2:2", "C1:2"]
  - endpoints: ["C1:3", "A3:1"]
  - endpoints: ["C1:4", "A4:1"]
  - endpoints: ["A3:2", "T3:2"]
  - endpoints: ["A4:2", "T3:3"]
  - endpoints: ["T3:1", H3]
