version: 1
policies:
  - {name: no-loops, kind: loop-free}
  # A controller that fills its switches in any order makes black holes for a moment.
  - {name: no-holes, kind: black-hole-free, on-violation: alarm}
  - {name: connected, among: [h1, h2, h3]}
