# Two replicas serve 10.0.9.9. The load balancer decides at the switch "front" which rack a client's packets go to.
version: 1
hosts:
  alice: {address: 10.0.1.1}
  bob: {address: 10.0.1.2}
  guest: {address: 10.0.1.3}
  carol: {address: 10.0.1.4}
  replica1: {address: 10.0.9.9}
  replica2: {address: 10.0.9.9}
devices: {front: {}, rack1: {}, rack2: {}}
links:
  - endpoints: [alice, "front:1"]
  - endpoints: [bob, "front:2"]
  - endpoints: [guest, "front:3"]
  - endpoints: [carol, "front:4"]
  - endpoints: ["front:5", "rack1:2"]
  - endpoints: ["front:6", "rack2:2"]
  - endpoints: ["rack1:3", "rack2:3"]
  - endpoints: [replica1, "rack1:1"]
  - endpoints: [replica2, "rack2:1"]
