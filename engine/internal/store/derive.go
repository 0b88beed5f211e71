package store

import (
	"slices"
	"sync"

	"github.com/interlock-net/interlock/engine/packet"
)

// deriver works out behaviours afresh, in one pass for all slots.
type deriver struct {
	merger
	family packet.Family
	spans  []span
	ids    []listID
	saved  []savedSlot
	// hash is that of ids, as a behaviour has it.
	hash uint64

	// With a lock, other derivers are at work in other parts of the trie, and nothing is staged.
	// Each then remembers the behaviours that it has met, and counts their holders until it is done.
	lock *sync.Mutex
	met  map[uint64]*holding
	held []*holding
}

type savedSlot struct {
	slot slot
	span span
	id   listID
}

type holding struct {
	*Behaviour
	gained int
}

func (s *Store) newDeriver(lock *sync.Mutex) *deriver {
	slots := len(s.wideRules) + 1
	return &deriver{merger: merger{Store: s}, spans: make([]span, slots), ids: make([]listID, slots), lock: lock, met: map[uint64]*holding{}}
}

// derive gives p, and each prefix within it, the behaviour that its rules call for.
// If within is not nil, it leaves out the parts of the trie for whose top that is false.
func (d *deriver) derive(p *Prefix, within func(*Prefix) bool) {
	d.family = p.family
	d.hash = uint64(d.family)
	d.inherit(p.parent)
	d.visit(p, within)
	d.leave(0, 0)
}

func (d *deriver) inherit(p *Prefix) {
	if p != nil {
		d.inherit(p.parent)
		d.enter(p)
	}
}

func (d *deriver) enter(p *Prefix) {
	for rest := p.hooks; len(rest) > 0; {
		at, n := d.record(rest[0]).slot, 1
		for n < len(rest) && d.record(rest[n]).slot == at {
			n++
		}
		d.saved = append(d.saved, savedSlot{at, d.spans[at], d.ids[at]})
		list := d.extend(d.spans[at], rest[:n])
		d.set(savedSlot{at, list, d.intern(at, list, d.lock)})
		rest = rest[n:]
	}
}

func (d *deriver) set(to savedSlot) {
	if old := d.ids[to.slot]; old != to.id {
		d.hash ^= share(to.slot, old) ^ share(to.slot, to.id)
	}
	d.spans[to.slot], d.ids[to.slot] = to.span, to.id
}

func (d *deriver) leave(entries, saved int) {
	for _, was := range slices.Backward(d.saved[saved:]) {
		d.set(was)
	}
	d.entries, d.saved = d.entries[:entries], d.saved[:saved]
}

func (d *deriver) visit(p *Prefix, within func(*Prefix) bool) {
	if p == nil || within != nil && !within(p) {
		return
	}
	entries, saved := len(d.entries), len(d.saved)
	if d.enter(p); len(p.hooks) > 0 || p.behaviour != nil {
		d.give(p)
	}
	d.visit(p.children[0], within)
	d.visit(p.children[1], within)
	d.leave(entries, saved)
}

func (d *deriver) give(p *Prefix) {
	if d.lock == nil {
		if b := d.behaviours.intern(d.family, d.ids, &d.lists); b != p.behaviour {
			d.become(p, b)
		}
		return
	}
	h := d.met[d.hash]
	if h == nil || h.Family != d.family || !slices.Equal(h.lists, trimmed(d.ids)) {
		d.lock.Lock()
		h = &holding{Behaviour: d.behaviours.intern(d.family, d.ids, &d.lists)}
		d.lock.Unlock()
		d.met[d.hash], d.held = h, append(d.held, h)
	}
	if p.behaviour == h.Behaviour {
		return
	}
	if p.behaviour != nil {
		d.lock.Lock()
		d.hold(p, nil)
		d.lock.Unlock()
	}
	p.behaviour = h.Behaviour
	h.gained++
}

func (d *deriver) account() {
	for _, h := range d.held {
		h.refs, h.holders = h.refs+h.gained, h.holders+h.gained
	}
}
