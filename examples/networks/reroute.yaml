# A ring whose link a-b fails. b turns to d before d has turned to e, so the second update makes a loop
# and the third ends it. Try: interlock replay reroute.yaml
version: 1
hosts:
  server: {address: 10.9.0.0/24}
devices:
  a: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: lan}]}
  b: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: a}]}
  c: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: a}]}
  d: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: b}]}
  e: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: c}]}
links:
  - endpoints: [server, "a:lan"]
  - endpoints: ["a:b", "b:a"]
  - endpoints: ["b:d", "d:b"]
  - endpoints: ["d:e", "e:d"]
  - endpoints: ["e:c", "c:e"]
  - endpoints: ["c:a", "a:c"]
updates:
  - {port-down: "a:b"}
  - {device: b, modify: {match: {ip.dst: 10.9.0.0/24}, out: d}}
  - {device: d, modify: {match: {ip.dst: 10.9.0.0/24}, out: e}}
