package randnet

import (
	"math/bits"
	"math/rand/v2"
	"strings"
)

// Features is a set of things that a network may use. With none, it has one table of IPv4 routes in each device.
type Features uint32

// The features.
const (
	// IPv6 adds routes and host addresses of that family.
	IPv6 Features = 1 << iota
	// NotIP adds rules for ARP.
	NotIP
	// Addresses declares the hosts' addresses, and adds matches on ip.src.
	Addresses
	// Ranges adds ranges of l4.dst and ip.dst.
	Ranges
	// Masks adds scattered masks on ip.dst and, with Rewrites, edits of some of its bits.
	Masks
	// Rewrites sets addresses within their family, and the other fields in use.
	Rewrites
	// Translation sets addresses of either family, whatever the packet was.
	Translation
	// Reflection copies one address to the other.
	Reflection
	// Stacks pushes and pops a label.
	Stacks
	// Moves copies between two small fields.
	Moves
	// Scratch sets and matches metadata.
	Scratch
	// Tables gives devices several tables.
	Tables
	// Ties lets overlapping rules have the same priority.
	Ties
	// ECMP adds weighted choices of port.
	ECMP
	// Watch makes choices watch ports.
	Watch
	// Copies sends to several ports.
	Copies
	// Arrival matches on the arrival port, and floods around it.
	Arrival
	// NoHairpin sets [network.Topology.NoHairpin].
	NoHairpin
	// Former leaves changes half done.
	Former
	// Unknown adds actions that are not understood.
	Unknown
	// Failures fails and restores ports and devices.
	Failures
	// OddLinks adds external, unconnected, one-way and shared links, and hosts with two links.
	OddLinks

	// All is every feature.
	All Features = 1<<iota - 1
)

var featureNames = strings.Fields(`IPv6 NotIP Addresses Ranges Masks Rewrites Translation Reflection Stacks Moves Scratch
	Tables Ties ECMP Watch Copies Arrival NoHairpin Former Unknown Failures OddLinks`)

// Has reports whether f has any of these.
func (f Features) Has(these Features) bool { return f&these != 0 }

func (f Features) String() string {
	var names []string
	for rest := uint32(f); rest != 0; rest &= rest - 1 {
		names = append(names, featureNames[bits.TrailingZeros32(rest)])
	}
	return "[" + strings.Join(names, " ") + "]"
}

// maxPackets bounds the packets of a [Mix], whose number is the product of what each field needs.
const maxPackets = 260

// Mix picks some of the allowed features, few enough that judging every packet is quick.
func Mix(seed uint64, allowed Features) Features {
	r := rand.New(rand.NewPCG(seed, 1))
	density := []float64{0.15, 0.3, 0.5}[r.IntN(3)]
	var mix Features
	for _, i := range r.Perm(len(featureNames)) {
		if f := Features(1) << i; allowed.Has(f) && r.Float64() < density && (mix|f).packets() <= maxPackets {
			mix |= f
		}
	}
	return mix
}

// packets estimates how many packets cover the classes.
func (f Features) packets() int {
	n := 13
	for feature, factor := range map[Features]int{
		IPv6 | Translation: 2, Addresses: 4, Ranges: 4, Masks: 2, Reflection: 10, Stacks: 16, Moves: 16,
	} {
		if f.Has(feature) {
			n *= factor
		}
	}
	return n
}
