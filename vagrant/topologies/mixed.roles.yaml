bgp: [b1, b2]
bmv2: [s1]
