version: 1
hosts:                      # routers that are not ours are hosts, for a path ends there
  transit: {}
  peer: {}
  customer: {address: 203.0.113.0/24}
devices:
  edge: {}
links:                      # the ports have the names of the router's interfaces
  - endpoints: ["edge:to-transit", transit]
  - endpoints: ["edge:to-peer", peer]
  - endpoints: ["edge:to-customer", customer]
