# A1 and A3 are the two ends of a tunnel, and so are A2 and A4. No order keeps packets from mixing them.
version: 1
policies:
  - {name: paired, from: H1, to: H3, path: "H1 T1 (A1 C1 A3 | A2 C1 A4) T3 H3"}
