# A triangle with a host at each corner. The rules come from the switches.
version: 1
hosts:
  h1: {address: 10.0.1.1}
  h2: {address: 10.0.2.2}
  h3: {address: 10.0.3.3}
devices: {s1: {}, s2: {}, s3: {}}
links:
  - endpoints: [h1, "s1:1"]
  - endpoints: [h2, "s2:1"]
  - endpoints: [h3, "s3:1"]
  - endpoints: ["s1:2", "s2:2"]
  - endpoints: ["s1:3", "s3:2"]
  - endpoints: ["s2:3", "s3:3"]
