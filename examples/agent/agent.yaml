# Guards three bmv2 switches that run the tutorials' basic.p4 and listen on ports 50051 to 50053.
# Point the controller at 9551 to 9553 instead, and run: interlock agent --config examples/agent/agent.yaml
version: 1
network: network.yaml
policy: policy.yaml
failures: failures.yaml
api: 127.0.0.1:9550
devices:
  s1: {listen: 127.0.0.1:9551, target: 127.0.0.1:50051, device-id: 0, profile: basic}
  s2: {listen: 127.0.0.1:9552, target: 127.0.0.1:50052, device-id: 1, profile: basic}
  s3: {listen: 127.0.0.1:9553, target: 127.0.0.1:50053, device-id: 2, profile: basic}
