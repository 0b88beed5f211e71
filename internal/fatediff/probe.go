package fatediff

import (
	"iter"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// randomProbes tell apart moves, pushes and pops, which need unequal values in their fields to show.
const randomProbes = 4

// probes returns more packets of a class that meets the given actions. All of a class go the same way,
// but a rewrite to the value that a field already has shows only on one that has another.
func probes(fields *packet.Fields, class flow.Class, actions map[*network.Action]bool) []packet.Packet {
	edited, shuffles := editedFields(fields, maps.Keys(actions))
	if !slices.Contains(edited, true) {
		return nil
	}
	packets := []packet.Packet{flipped(fields, class, edited, func() bool { return true })}
	random := rand.New(rand.NewPCG(1, 1))
	for i := 0; shuffles && i < randomProbes; i++ {
		packets = append(packets, flipped(fields, class, edited, func() bool { return random.IntN(2) == 0 }))
	}
	return packets
}

// flipped returns the class's packet with the chosen bits of some fields flipped, as far as it stays in the class.
func flipped(fields *packet.Fields, class flow.Class, which []bool, chosen func() bool) packet.Packet {
	p := make(packet.Packet, fields.Len())
	copy(p, class.Packet)
	for f := range packet.Field(len(which)) {
		spec := fields.Spec(f)
		if !which[f] || spec.Scratch {
			continue
		}
		lowest := 0
		if spec.Notation == packet.Address && p.Family() != packet.IPv6 {
			lowest = spec.Width - 32
		}
		for bit := lowest; bit < spec.Width; bit++ {
			was := p[f]
			if p[f] = was.Xor(packet.Uint(1).Shl(bit)); !chosen() || !class.Contains(p) {
				p[f] = was
			}
		}
	}
	return p
}

// editedFields marks the fields that the actions write or copy, and reports whether any does more than set one.
func editedFields(fields *packet.Fields, actions iter.Seq[*network.Action]) (edited []bool, shuffles bool) {
	edited = make([]bool, fields.Len())
	var note func(a *network.Action)
	note = func(a *network.Action) {
		for _, e := range a.Edits {
			edited[e.Field] = true
			edited[e.From] = edited[e.From] || e.Kind == network.Move
			shuffles = shuffles || e.Kind != network.Set
			for _, f := range fields.Stack(e.Field) {
				edited[f] = true
			}
		}
		for _, b := range a.Branches {
			note(b)
		}
	}
	for a := range actions {
		note(a)
	}
	return edited, shuffles
}
