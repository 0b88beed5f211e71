version: 1
policies:
  - {name: no-loops, kind: loop-free}
  # Whatever others announce, and however specific, the customer's packets are not sent to them.
  - {name: no-hijack, from: edge, to: [transit, peer], paths: 0, match: {ip.dst: 203.0.113.0/24}}
