# Each of these holds in campus.yaml:  interlock check campus.yaml --policy policy.yaml
version: 1
groups:
  guests: [h1, h4]
  users: [guests, h5]
  servers: [h2, h3]
  aggregation: [a2, a3]
policies:
  - {name: no-loops, kind: loop-free}
  - {name: no-holes, kind: black-hole-free, on-violation: alarm}

  - {name: web, from: guests, to: h2, match: {ip.proto: tcp, l4.dst: 443}, via: [fw, ids], max-hops: 5}
  - {name: apart, from: guests, to: h3, paths: 0}
  - {name: no-telnet, from: users, to: servers, match: {ip.proto: tcp, l4.dst: 23}, paths: 0}
  - {name: redundant, from: ids, to: servers, paths: 2, on-violation: repair}
  - {name: direct, from: h5, to: servers, match: {l4.dst: [80, 443]}, shortest: true, path: "h5 . fw .* servers"}

  - {name: served, from: h5, to: {any-of: servers}, match: {ip.dst: 10.0.0.1, l4.dst: 443}}
  - {name: spread, from: h5, match: {ip.dst: 10.0.0.1, l4.dst: 443}, shares: {h2: 0.5, h3: 0.5}}

  - {name: inspected, kind: constrain, from: users, to: servers, via: aggregation, followed-by: {fw: ids}}
  - {name: scrubbed, from: h1, ltl: "G (at(ids) -> F (at(a2) | at(a3)))", on-violation: hold, deadline: 2s, fallback: alarm}
  - {name: left, kind: constrain, from: h5, to: h2, match: {ip.dst: any}, filter: ".* a2 .*", header: {subset: {ip.dst: 10.0.2.2}}}
  - {name: some-dns, kind: exists, from: users, to: h2, header: {intersects: {ip.proto: udp, l4.dst: 53}}}

  - {name: twins, invariant: forward-alike, match: {ip.dst: 10.0.2.0/24}, settings: {routers: aggregation}}
  - {name: watched, invariant: k-monitoring, settings: {monitors: [fw, ids], k: 2, from: users}}
  - {name: tidy, invariant: shadowed-rules, on-violation: alarm}
