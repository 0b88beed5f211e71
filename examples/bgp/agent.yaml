# yaml-language-server: $schema=../../schemas/agent.schema.json
# An edge router with GoBGP inside the agent. Run it as root on the router, or in a network namespace:
# it changes the routing table.
version: 1
network: network.yaml
policy: policy.yaml
devices:
  edge:
    target: linux
    bgp:
      config: gobgpd.toml   # or, for a gobgpd that runs already, api: 127.0.0.1:50051
