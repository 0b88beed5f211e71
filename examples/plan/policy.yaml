# A2 and A3 scrub traffic, and every packet must pass one of them.
version: 1
policies:
  - {name: scrubbed, from: H1, to: H3, ltl: "F (at(A2) | at(A3))"}
