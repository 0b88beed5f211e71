// Package bgplab builds networks of BGP routers in network namespaces, for the lab and for tests.
//
// Link number k has 10.0.k.0/24, and with IPv6 also fd00:k::/64 and fe80::k:1 and fe80::k:2. Its first end is host 1
// and its second host 2. An interface, and its port in the network file, is named "to-" and the node at the other end.
package bgplab
