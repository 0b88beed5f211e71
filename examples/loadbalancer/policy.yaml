version: 1
groups:
  clients: [alice, bob, guest, carol]
  replicas: [replica1, replica2]
policies:
  - {name: no-loops, kind: loop-free}
  - {name: served, from: clients, to: {any-of: [replica1, replica2]}, on-violation: repair}
  - {name: answered, from: replicas, to: clients, on-violation: repair}
  - {name: staff-only, from: guest, to: replica1, match: {ip.src: 10.0.1.3}, paths: 0}
