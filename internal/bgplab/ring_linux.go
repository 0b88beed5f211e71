package bgplab

import "net/netip"

// Ring is five routers, a-b-d-e-c-a, each an AS of its own. Traffic from a host at d to one at a goes by b.
// When the link a-b fails it must turn round, and if b turns before d, the two send it to each other.
type Ring struct {
	A, B, D, Source, Target *Node
	// AB is the link that is to fail, BD where packets may loop, and DE the way that d must turn to.
	AB, BD, DE *Link
	// SlowD makes d slow.
	SlowD *Relay
}

// The addresses of a ring's hosts, each with the prefix that its router announces.
var (
	RingSource = netip.MustParsePrefix("10.1.0.1/24")
	RingTarget = netip.MustParsePrefix("10.9.0.9/24")
)

// Ring adds a ring.
func (n *Network) Ring() *Ring {
	a, b, c, d, e := n.Router("a", 65001), n.Router("b", 65002), n.Router("c", 65003), n.Router("d", 65004), n.Router("e", 65005)
	r := &Ring{A: a, B: b, D: d, AB: n.Link(a, b), BD: n.Link(b, d), DE: n.Link(d, e), SlowD: d.Slow()}
	n.Link(e, c)
	n.Link(c, a)
	r.Source, r.Target = n.Host("h1", RingSource, d), n.Host("h2", RingTarget, a)
	return r
}
