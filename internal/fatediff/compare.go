package fatediff

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/cidr"
)

// Result lists the packets whose fate differs, and those whose fate is not known in one of the networks.
type Result struct{ Changes, Undecided []*Change }

// Change is a set of packets whose fate changes in the same way from the same sources.
type Change struct {
	Sources []string
	// Destinations holds the packets' addresses, and others too if Approximate is set.
	Destinations []netip.Prefix
	Approximate  bool
	// Outcomes describe the fate before and after.
	Outcomes [2]string
	// Packet is one of the packets, and Paths are ways that it goes from the first source, before and after.
	Packet packet.Packet
	Paths  [2]flow.Path

	from      []int
	undecided bool
}

type changeKey struct {
	outcomes [2]string
	from     string
}

// Compare compares the packets in scope that start at the named nodes, or at any that both networks have.
func (p *Pair) Compare(from []string, scope packet.Match, progress func(done, total int)) (*Result, error) {
	sources, err := p.sources(from)
	if err != nil {
		return nil, err
	}
	suspects := p.suspects()
	if len(suspects) == 0 {
		return &Result{}, nil
	}
	v := verify.New(p.both.Topology)
	if err := v.Load(p.both.Rules); err != nil {
		return nil, err
	}
	classes, err := v.Classes(scope)
	if err != nil {
		return nil, err
	}
	var changes []*Change
	merged := map[changeKey]*Change{}
	for i, class := range classes {
		progress(i, len(classes))
		if !slices.ContainsFunc(suspects, func(m packet.Match) bool { return m.Contains(class.Packet) }) {
			continue
		}
		for _, c := range p.compareClass(v.After(), class, sources) {
			key := changeKey{c.Outcomes, fmt.Sprint(c.from)}
			if merged[key] == nil {
				merged[key], changes = c, append(changes, c)
			}
			m := merged[key]
			if len(m.Destinations) == 0 {
				m.Packet = c.Packet // so that the witness is an IP packet, if any is
			}
			destinations, exact := class.Destinations()
			m.Destinations, m.Approximate = append(m.Destinations, destinations...), m.Approximate || !exact
		}
	}
	return p.finish(changes, sources)
}

func (p *Pair) compareClass(state flow.State, class flow.Class, sources []source) (changes []*Change) {
	done := make([]bool, len(sources))
	compare := func(f *follower) {
		found := map[[2]string]*Change{}
		for i, s := range sources {
			before, after := f.from(s.starts[0]), f.from(s.starts[1])
			undecided := f.undecided(before) || f.undecided(after)
			if done[i] || before.equal(after) && !undecided {
				continue
			}
			outcomes := [2]string{f.describe(before), f.describe(after)}
			if found[outcomes] == nil {
				found[outcomes] = &Change{Outcomes: outcomes, Packet: f.packet, undecided: undecided}
				changes = append(changes, found[outcomes])
			}
			found[outcomes].from, done[i] = append(found[outcomes].from, i), true
		}
	}
	first := p.follow(state, class.Packet, sources)
	compare(first)
	for _, probe := range probes(p.Fields, class, first.actions) {
		compare(p.follow(state, probe, sources))
	}
	return changes
}

func (p *Pair) finish(changes []*Change, sources []source) (*Result, error) {
	result := &Result{}
	if len(changes) == 0 {
		return result, nil
	}
	var verifiers [2]*verify.Verifier
	for side, n := range p.Networks {
		verifiers[side] = verify.New(n.Topology)
		if err := verifiers[side].Load(n.Rules); err != nil {
			return nil, err
		}
	}
	for _, c := range changes {
		c.Destinations = cidr.Merge(c.Destinations)
		for _, i := range c.from {
			c.Sources = append(c.Sources, sources[i].name())
		}
		var traces [2]flow.Trace
		for side, v := range verifiers {
			at, _ := sources[c.from[0]].find(v.Topology(), "")
			traces[side] = v.Trace(at.node, at.in, c.Packet)
		}
		c.Paths = [2]flow.Path{telling(traces[0], traces[1]), telling(traces[1], traces[0])}
	}
	slices.SortStableFunc(changes, func(a, b *Change) int {
		return cmp.Or(cmp.Compare(a.from[0], b.from[0]), slices.CompareFunc(a.Destinations, b.Destinations, netip.Prefix.Compare), slices.Compare(a.Outcomes[:], b.Outcomes[:]))
	})
	for _, c := range changes {
		if c.undecided {
			result.Undecided = append(result.Undecided, c)
		} else {
			result.Changes = append(result.Changes, c)
		}
	}
	return result, nil
}

// telling returns the path of a trace that best shows how it differs from another.
func telling(trace, other flow.Trace) flow.Path {
	score := func(path flow.Path) (points int) {
		ending := end{fate: path.Fate}
		if !slices.ContainsFunc(other.Paths, func(o flow.Path) bool { return o.Fate == path.Fate && (ending.discards() || o.Reason == path.Reason) }) {
			points = 2
		}
		if !ending.discards() {
			points++
		}
		return points
	}
	return slices.MaxFunc(trace.Paths, func(a, b flow.Path) int { return score(a) - score(b) })
}
