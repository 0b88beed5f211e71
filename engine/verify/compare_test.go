package verify_test

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/twin"
)

// question is one call of the verifier, put to the twin. For an audit, before is nil.
type question struct {
	topology      *network.Topology
	before, after *twin.State
	policies      []policy.Policy
	packets       []packet.Packet
	byPacket      bool
}

func (q question) ask(packets []packet.Packet) twin.Failures {
	if q.byPacket {
		return twin.JudgeByPacket(q.before, q.after, q.policies, packets)
	}
	return twin.Judge(q.before, q.after, q.policies, packets)
}

// compare returns the first way in which a report differs from what the twin finds.
func (q question) compare(report verify.Report) error {
	failures := q.ask(q.packets)
	for _, f := range failures {
		if !q.isReported(f, report) {
			return fmt.Errorf("missed: %s\n%s", f.Describe(q.topology, q.packets), q.describe(report))
		}
	}
	for _, f := range report.Violations {
		err := q.isExact(f, failures)
		if err == nil {
			err = q.hasWitness(f)
		}
		if err != nil {
			return fmt.Errorf("%w\n%s", err, q.describe(verify.Report{Violations: []verify.Finding{f}}))
		}
	}
	for _, f := range report.Undecided {
		if f.Kind != verify.Unknown || f.Reason == "" || !q.mayBeUndecided(f, failures) {
			return fmt.Errorf("undecided for no reason\n%s", q.describe(report))
		}
	}
	return nil
}

func (q question) describe(report verify.Report) string {
	text := "the verifier says " + report.Verdict().String()
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		text += fmt.Sprintf("\n  %s %s from %v to %q for %v (transient %v): %s goes %v (%s): %s",
			f.Policy, f.Kind, f.Sources, f.Target, f.Destinations[:min(len(f.Destinations), 20)], f.Transient, q.topology.Fields.FormatPacket(f.Packet), f.Path, f.Path.Fate, f.Reason)
	}
	return text
}

func (q question) name(n network.Node) string { return q.topology.Node(n).Name }

func (q question) policy(name string) policy.Policy {
	return q.policies[slices.IndexFunc(q.policies, func(p policy.Policy) bool { return p.Name == name })]
}

// speaksOf reports whether a finding is of a failure's policy, kind and target.
func (q question) speaksOf(f verify.Finding, c twin.Failure) bool {
	return f.Policy == c.Policy && string(f.Kind) == string(c.Aspect) &&
		(f.Target == "" || c.Target == twin.None || q.policy(f.Policy).AnyTarget || f.Target == q.name(c.Target))
}

func (q question) lists(f verify.Finding, index int) bool {
	if index == twin.None || q.packets[index].Family() == packet.NotIP {
		return true
	}
	a := destination(q.packets[index])
	i, found := slices.BinarySearchFunc(f.Destinations, a, func(p netip.Prefix, a netip.Addr) int { return p.Addr().Compare(a) })
	return found || i > 0 && f.Destinations[i-1].Contains(a)
}

func destination(p packet.Packet) netip.Addr { return p.Get(packet.IPDst).Addr(p.Family()) }

func (q question) isReported(c twin.Failure, report verify.Report) bool {
	ofPolicy := func(f verify.Finding) bool { return f.Policy == c.Policy }
	switch {
	case c.Status == twin.Unsure:
		return true
	case c.Status == twin.Undecided:
		return slices.ContainsFunc(slices.Concat(report.Violations, report.Undecided), ofPolicy)
	case c.Was == twin.Undecided && slices.ContainsFunc(report.Undecided, ofPolicy):
		return true
	}
	return slices.ContainsFunc(report.Violations, func(f verify.Finding) bool {
		return q.speaksOf(f, c) && slices.Contains(f.Sources, q.name(c.Source)) && q.lists(f, c.Packet) && (c.Transient || !f.Transient)
	})
}

func (q question) supports(f verify.Finding, c twin.Failure) bool {
	return q.speaksOf(f, c) && (c.Status == twin.Unsure || c.Status == twin.Violated && (f.Transient || !c.Transient))
}

// isExact checks that a finding lists no source and no destination that is not at fault.
func (q question) isExact(f verify.Finding, failures twin.Failures) error {
	sources, destinations, ofAllPackets := map[string]bool{}, map[netip.Addr]bool{}, false
	for _, c := range failures {
		switch {
		case !q.supports(f, c):
			continue
		case c.Packet == twin.None:
			ofAllPackets = true
		case q.packets[c.Packet].Family() != packet.NotIP:
			destinations[destination(q.packets[c.Packet])] = true
		}
		sources[q.name(c.Source)] = true
	}
	if len(f.Sources) == 0 {
		return fmt.Errorf("a finding of %s has no source", f.Policy)
	}
	for _, source := range f.Sources {
		if !sources[source] {
			return fmt.Errorf("false alarm: the twin finds nothing of this kind from %s", source)
		}
	}
	for i, p := range q.packets {
		if !f.Approximate && !ofAllPackets && p.Family() != packet.NotIP && q.lists(f, i) && !destinations[destination(p)] {
			return fmt.Errorf("false alarm: the twin finds nothing of this kind for %s", destination(p))
		}
	}
	for i := 1; i < len(f.Destinations); i++ {
		a, b := f.Destinations[i-1], f.Destinations[i]
		if a.Overlaps(b) || a.Addr().Compare(b.Addr()) > 0 || a.Bits() == b.Bits() && netip.PrefixFrom(a.Addr(), a.Bits()-1).Contains(b.Addr()) {
			return fmt.Errorf("the destinations are not sorted and fewest: %s, %s", a, b)
		}
	}
	return nil
}

func twinHops(path flow.Path) (hops []twin.Hop) {
	for _, h := range path.Hops {
		hop := twin.Hop{Node: h.Node, In: h.In, Out: h.Out, Header: h.Packet}
		for _, s := range h.Steps {
			hop.Tables = append(hop.Tables, s.Table)
		}
		hops = append(hops, hop)
	}
	return hops
}

// hasWitness checks that a finding's packet can take its path, and breaks its policy from where that starts.
func (q question) hasWitness(f verify.Finding) error {
	p := q.policy(f.Policy)
	if f.Kind == verify.NoSuchPath || f.Kind == verify.WrongHeader && p.Delivers != nil {
		return nil // no one packet shows what is lacking
	}
	hops := twinHops(f.Path)
	if len(hops) == 0 || f.Reason == "" || !slices.Contains(f.Sources, q.name(hops[0].Node)) {
		return fmt.Errorf("the finding of %s lacks a reason, or a path from one of its sources", f.Policy)
	}
	if q.topology.Fields.FormatPacket(f.Packet) != q.topology.Fields.FormatPacket(hops[0].Header) {
		return fmt.Errorf("the path is that of %s", q.topology.Fields.FormatPacket(hops[0].Header))
	}
	if !slices.ContainsFunc(q.ask([]packet.Packet{f.Packet}), func(c twin.Failure) bool {
		return q.supports(f, c) && c.Source == hops[0].Node && c.In == hops[0].In
	}) {
		return fmt.Errorf("the witness is not at fault from where it starts, on port %q", q.topology.Port(hops[0].In).Name)
	}
	state := q.after
	if !f.Transient {
		state = state.Settled()
	}
	ends, possible := state.Allows(hops)
	last := hops[len(hops)-1]
	switch {
	case !possible:
	case f.Path.Fate == flow.Delivered && slices.Contains(p.To, last.Node):
	case f.Path.Fate == flow.Looped && slices.ContainsFunc(hops[:len(hops)-1], func(h twin.Hop) bool {
		return h.Node == last.Node && slices.Equal(h.Header, last.Header)
	}):
	default:
		possible = slices.Contains(ends, twin.End(f.Path.Fate))
	}
	if !possible {
		return fmt.Errorf("the witness cannot take its path: %+v", hops)
	}
	if !twin.Shows(q.after, &p, twin.Aspect(f.Kind), hops, twin.End(f.Path.Fate)) {
		return fmt.Errorf("the path does not show what is wrong: %+v", hops)
	}
	return nil
}

// mayBeUndecided allows caution only where something is not understood.
func (q question) mayBeUndecided(f verify.Finding, failures twin.Failures) bool {
	var unknown func(*network.Action) bool
	unknown = func(a *network.Action) bool {
		return a.Verb == network.Unknown || slices.ContainsFunc(a.Branches, unknown)
	}
	rules := q.after.Rules()
	if q.before != nil {
		rules = append(rules, q.before.Rules()...)
		failures = twin.Audit(q.after, q.policies, q.packets)
	}
	return slices.ContainsFunc(rules, func(r network.Rule) bool { return unknown(r.Action) || slices.ContainsFunc(r.Former, unknown) }) ||
		slices.ContainsFunc(failures, func(c twin.Failure) bool { return c.Policy == f.Policy && c.Status == twin.Undecided })
}
