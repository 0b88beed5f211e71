package verify

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// view is a [policy.View].
type view struct {
	v             *Verifier
	scope         packet.Match
	audit         bool
	now, previous flow.State
	// asked remembers the classes, so that both times are judged on the very same ones.
	asked []askedClasses
}

type askedClasses struct {
	apart   []packet.Match
	classes []flow.Class
}

func (w *view) Now() flow.State      { return w.now }
func (w *view) Previous() flow.State { return w.previous }

func (w *view) Changes() ([]network.Change, bool) {
	if w.audit {
		return nil, false
	}
	return w.v.store.Changes(), true
}

func (w *view) Affected(apart ...packet.Match) ([]flow.Class, error) {
	for _, known := range w.asked {
		if slices.EqualFunc(known.apart, apart, func(a, b packet.Match) bool { return a.Dst == b.Dst && slices.Equal(a.Terms, b.Terms) }) {
			return known.classes, nil
		}
	}
	find := w.v.Affected
	if w.audit {
		find = w.v.Classes
	}
	classes, err := find(w.scope, apart...)
	if err == nil {
		w.asked = append(w.asked, askedClasses{slices.Clone(apart), classes})
	}
	return classes, err
}

func (w *view) Example(m packet.Match, except ...packet.Match) (example packet.Packet, err error) {
	worker := w.v.hire(1)[0]
	finished := worker.attempt(func() {
		for family := packet.IPv4; example == nil && int(family) < store.Families; family++ {
			sets := worker.sets
			h := sets.MidPipeline(family)
			set := sets.And(sets.Match(h, m), sets.Universe(family))
			for i := 0; i < len(except) && !sets.Diagram(set).Empty(); i++ {
				set = sets.Diff(set, sets.Match(h, except[i]))
			}
			if found := (packetSet{family, wholeFamily, sets.Diagram(set)}); found.inhabited() {
				example = found.sample(w.v.topology)
			}
		}
	})
	if !finished {
		return nil, ErrTooComplex
	}
	return example, nil
}

// breaches calls an invariant. One that panics must not take the write path down with it.
func (w *view) breaches(invariant policy.Invariant) (breaches []policy.Breach, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("its invariant panicked: %v", r)
		}
	}()
	return invariant.Check(w)
}

// breachKey is what makes a breach the same one at both times.
type breachKey struct {
	set     flow.Set
	subject string
}

func keyOf(b policy.Breach) breachKey {
	if b.Class.Set != nil && !reflect.ValueOf(b.Class.Set).Comparable() {
		return breachKey{subject: fmt.Sprint(b.Subject, b.Class.Packet)}
	}
	return breachKey{b.Class.Set, b.Subject}
}

func (v *Verifier) judgeInvariant(p *policy.Policy, report *Report) {
	w := &view{v: v, scope: p.Match, audit: v.round.audit, now: v.After(), previous: v.Before()}
	if w.audit {
		w.previous = w.now
	} else if v.store.Staged() == 0 {
		return
	}
	breaches, err := w.breaches(p.Invariant)
	var old []policy.Breach
	if err == nil && len(breaches) > 0 && !w.audit {
		w.now = w.previous
		old, err = w.breaches(p.Invariant)
	}
	if err != nil {
		report.add(Finding{Policy: p.Name, Kind: Unknown, Reason: err.Error()})
		return
	}
	known := map[breachKey]bool{}
	for _, b := range old {
		known[keyOf(b)] = known[keyOf(b)] || !b.Undecided
	}
	for _, f := range findingsOf(p, slices.DeleteFunc(breaches, func(b policy.Breach) bool { return known[keyOf(b)] })) {
		report.add(f)
	}
}

// findingsOf joins the breaches that differ only in their class.
func findingsOf(p *policy.Policy, breaches []policy.Breach) []Finding {
	type likeness struct {
		subject, reason string
		undecided       bool
	}
	var (
		findings []Finding
		places   []destinations
		index    = map[likeness]int{}
	)
	for _, b := range breaches {
		like := likeness{b.Subject, b.Reason, b.Undecided}
		i, seen := index[like]
		if !seen {
			f := Finding{Policy: p.Name, Kind: Breach, Reason: b.Reason, Packet: b.Class.Packet, Path: b.Path}
			if b.Undecided {
				f.Kind = Unknown
			}
			if len(b.Path.Hops) > 0 {
				f.Sources = []string{b.Path.Hops[0].Name}
			}
			i, index[like] = len(findings), len(findings)
			findings, places = append(findings, f), append(places, destinations{})
		}
		if set, ours := b.Class.Set.(*packetSet); ours {
			places[i].add(*set, manySplits)
		}
	}
	for i := range findings {
		findings[i].Destinations, findings[i].Approximate = places[i].prefixes(), places[i].approximate
	}
	return findings
}
