# go run . check ../policies/campus.yaml --policy policy.yaml
version: 1
policies:
  - {name: ids-has-a-spare, invariant: min-next-hops, settings: {devices: ids, count: 2}}
  - {name: fw-has-a-spare, invariant: min-next-hops, settings: {devices: fw, count: 2}}
