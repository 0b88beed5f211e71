package verify

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// maxClasses limits the classes of one behaviour.
const maxClasses = 1 << 14

// Classes splits the packets of scope into sets that every device treats alike, both before and after the staged
// changes. Each lies wholly inside or outside each match of apart. The only error is [ErrTooComplex].
func (v *Verifier) Classes(scope packet.Match, apart ...packet.Match) ([]flow.Class, error) {
	var list jobList
	v.store.Walk(scope, list.add)
	return v.classify(list.jobs, scope, apart)
}

// Affected is like [Verifier.Classes], but leaves out packets that the staged changes cannot concern.
func (v *Verifier) Affected(scope packet.Match, apart ...packet.Match) ([]flow.Class, error) {
	r := &round{store: v.store}
	r.plan(false, BySource)
	var jobs []job
	for i := range r.jobs {
		if j := &r.jobs[i]; len(r.changed(nil, j)) > 0 || r.lands(j) {
			jobs = append(jobs, job{before: j.before, after: j.after, prefixes: r.prefixes(j)})
		}
	}
	return v.classify(jobs, scope, apart)
}

func (v *Verifier) classify(jobs []job, scope packet.Match, apart []packet.Match) ([]flow.Class, error) {
	w := v.hire(1)[0]
	c := classifier{worker: w, scope: scope, apart: apart}
	c.asked, c.bound = store.Bound(scope)
	for _, m := range apart {
		_, bound := store.Bound(m)
		c.bounds = append(c.bounds, bound)
	}
	var classes []flow.Class
	for i := range jobs {
		var found []flow.Class
		if !w.attempt(func() { found = c.classesOf(&jobs[i]) }) {
			return nil, ErrTooComplex
		}
		classes = append(classes, found...)
	}
	return classes, nil
}

type classifier struct {
	*worker
	scope  packet.Match
	asked  packet.Family
	bound  cidr.Prefix
	apart  []packet.Match
	bounds []cidr.Prefix
	// everywhere has every place of the network, once it is needed.
	everywhere []symbolic.Place
}

func (c *classifier) classesOf(j *job) []flow.Class {
	if c.begin(j); c.asked != packet.NotIP && c.asked != c.family {
		return nil
	}
	h := symbolic.Unchanged(c.family)
	p := c.newPartition(regionOf(j.prefixes, c.bound), c.sets.And(c.sets.Match(h, c.scope), c.sets.Universe(c.family)))
	if len(p.sets) == 0 {
		return nil
	}
	for i, m := range c.apart {
		if slices.ContainsFunc(p.region, c.bounds[i].Overlaps) {
			p.split(c.sets.Match(h, m))
		}
	}
	if !c.store.World(store.Before).Uniform(j.before) || !c.store.World(store.After).Uniform(j.after) {
		c.splitByGuards(p, false)
		if c.store.HasFormer() {
			c.splitByGuards(p, true)
		}
	}
	classes := make([]flow.Class, len(p.sets))
	for i, ref := range p.sets {
		set := c.setOf(ref, p.region)
		classes[i] = flow.Class{Packet: set.sample(c.topology), Set: &set}
	}
	return classes
}

func (c *classifier) splitByGuards(p *partition, transient bool) {
	if c.everywhere == nil {
		for n := range network.Node(c.topology.Nodes()) {
			c.everywhere = c.placesOf(c.everywhere, n, true)
		}
	}
	c.look(transient)
	for t := range c.graphs {
		c.graphs[t].Guards(c.everywhere, p.split)
	}
}

// partition is disjoint sets that each have a packet in a region.
type partition struct {
	w      *worker
	region []cidr.Prefix
	sets   []bdd.Ref
	done   map[bdd.Ref]bool
}

func (w *worker) newPartition(region []cidr.Prefix, whole bdd.Ref) *partition {
	p := &partition{w: w, region: region, done: map[bdd.Ref]bool{}}
	if w.setOf(whole, region).inhabited() {
		p.sets = []bdd.Ref{whole}
	}
	return p
}

func (p *partition) split(by bdd.Ref) {
	if p.done[by] {
		return
	}
	p.done[by] = true
	for i, set := range p.sets {
		inside := p.w.sets.And(set, by)
		if inside == set || !p.w.setOf(inside, p.region).inhabited() {
			continue
		}
		if outside := p.w.sets.Diff(set, by); p.w.setOf(outside, p.region).inhabited() {
			p.sets[i] = inside
			p.sets = append(p.sets, outside)
		}
	}
	if len(p.sets) > maxClasses {
		panic(bdd.Overflow{})
	}
}
