package store

import "github.com/interlock-net/interlock/engine/packet"

// deriver works out behaviours afresh, in one pass for all slots.
type deriver struct {
	*Store
	give   func(*Prefix, *Behaviour)
	family packet.Family
	spans  []span
	ids    []listID
	saved  []savedSlot
}

type savedSlot struct {
	slot slot
	span span
	id   listID
}

// derive gives p, and each prefix within it, the behaviour that its records call for.
func (s *Store) derive(p *Prefix, give func(*Prefix, *Behaviour)) {
	slots := len(s.wideRules) + 1
	d := deriver{Store: s, give: give, family: p.behaviour.Family, spans: make([]span, slots), ids: make([]listID, slots)}
	s.entries = s.entries[:0]
	d.inherit(p.parent)
	d.visit(p)
}

func (d *deriver) inherit(p *Prefix) {
	if p != nil {
		d.inherit(p.parent)
		d.enter(p)
	}
}

func (d *deriver) enter(p *Prefix) {
	for rest := p.records; len(rest) > 0; {
		at, n := rest[0].slot, 1
		for n < len(rest) && rest[n].slot == at {
			n++
		}
		d.saved = append(d.saved, savedSlot{at, d.spans[at], d.ids[at]})
		d.spans[at] = d.extend(d.spans[at], rest[:n])
		d.ids[at], rest = d.intern(at, d.spans[at]), rest[n:]
	}
}

func (d *deriver) visit(p *Prefix) {
	top, saved := len(d.entries), len(d.saved)
	d.enter(p)
	if len(p.records) > 0 || p.behaviour != nil {
		if b := d.behaviours.intern(d.family, d.ids, &d.lists); b != p.behaviour {
			d.give(p, b)
		}
	}
	for _, child := range p.children {
		if child != nil {
			d.visit(child)
		}
	}
	for _, was := range d.saved[saved:] {
		d.spans[was.slot], d.ids[was.slot] = was.span, was.id
	}
	d.entries, d.saved = d.entries[:top], d.saved[:saved]
}
