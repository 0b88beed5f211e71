# A fat tree with k = 4, and one host in each pod. The switches start empty, for a controller to fill.
version: 1
hosts:
  h1: {address: 10.1.1.1}
  h2: {address: 10.2.1.1}
  h3: {address: 10.3.1.1}
  h4: {address: 10.4.1.1}
devices:
  c1: {}
  c2: {}
  c3: {}
  c4: {}
  a11: {}
  a12: {}
  a21: {}
  a22: {}
  a31: {}
  a32: {}
  a41: {}
  a42: {}
  e11: {}
  e12: {}
  e21: {}
  e22: {}
  e31: {}
  e32: {}
  e41: {}
  e42: {}
links:
  - endpoints: [h1, "e11:1"]
  - endpoints: ["e11:3", "a11:1"]
  - endpoints: ["e11:4", "a12:1"]
  - endpoints: ["e12:3", "a11:2"]
  - endpoints: ["e12:4", "a12:2"]
  - endpoints: ["a11:3", "c1:1"]
  - endpoints: ["a11:4", "c2:1"]
  - endpoints: ["a12:3", "c3:1"]
  - endpoints: ["a12:4", "c4:1"]
  - endpoints: [h2, "e21:1"]
  - endpoints: ["e21:3", "a21:1"]
  - endpoints: ["e21:4", "a22:1"]
  - endpoints: ["e22:3", "a21:2"]
  - endpoints: ["e22:4", "a22:2"]
  - endpoints: ["a21:3", "c1:2"]
  - endpoints: ["a21:4", "c2:2"]
  - endpoints: ["a22:3", "c3:2"]
  - endpoints: ["a22:4", "c4:2"]
  - endpoints: [h3, "e31:1"]
  - endpoints: ["e31:3", "a31:1"]
  - endpoints: ["e31:4", "a32:1"]
  - endpoints: ["e32:3", "a31:2"]
  - endpoints: ["e32:4", "a32:2"]
  - endpoints: ["a31:3", "c1:3"]
  - endpoints: ["a31:4", "c2:3"]
  - endpoints: ["a32:3", "c3:3"]
  - endpoints: ["a32:4", "c4:3"]
  - endpoints: [h4, "e41:1"]
  - endpoints: ["e41:3", "a41:1"]
  - endpoints: ["e41:4", "a42:1"]
  - endpoints: ["e42:3", "a41:2"]
  - endpoints: ["e42:4", "a42:2"]
  - endpoints: ["a41:3", "c1:4"]
  - endpoints: ["a41:4", "c2:4"]
  - endpoints: ["a42:3", "c3:4"]
  - endpoints: ["a42:4", "c4:4"]
