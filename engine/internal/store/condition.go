package store

import (
	"cmp"
	"errors"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Condition is what a rule asks of a packet beyond the prefix that it hangs on.
type Condition struct {
	Match packet.Match
	// In is sorted.
	In []network.Port

	// whole is set if Match is all of the rule's match, and not to be joined with the prefix.
	whole  bool
	key    string
	serial uint64
	refs   int
}

// Admits reports whether the condition allows an arrival port.
func (c *Condition) Admits(in network.Port) bool {
	if c == nil || len(c.In) == 0 {
		return true
	}
	_, found := slices.BinarySearch(c.In, in)
	return found
}

// Excludes is true only if no packet meets both conditions. It compares them term by term, which is quick.
func (c *Condition) Excludes(other *Condition) bool {
	if c == nil {
		return false
	}
	for i := range c.Match.Terms {
		for j := range other.Match.Terms {
			a, b := &c.Match.Terms[i], &other.Match.Terms[j]
			if a.Field == b.Field && (!a.Value.Xor(b.Value).And(a.Mask).And(b.Mask).IsZero() || a.Max.Compare(b.Min) < 0 || b.Max.Compare(a.Min) < 0) {
				return true
			}
		}
	}
	return false
}

func (c *Condition) rank() uint64 {
	if c == nil {
		return 0
	}
	return c.serial
}

type conditionSet struct {
	byKey  map[string]*Condition
	unused []*Condition
	serial uint64

	key   []byte
	terms []packet.Term
	ports []network.Port
}

func (cs *conditionSet) intern(m packet.Match, in []network.Port, whole bool) *Condition {
	cs.terms, cs.ports = append(cs.terms[:0], m.Terms...), append(cs.ports[:0], in...)
	slices.SortFunc(cs.terms, compareTerms)
	slices.Sort(cs.ports)
	cs.terms, cs.ports = slices.Compact(cs.terms), slices.Compact(cs.ports)

	form := uint64(m.Dst.Addr().BitLen()) << 1
	if whole {
		form++
	}
	cs.key = appendNumbers(cs.key[:0], form, uint64(len(cs.terms)))
	for i := range cs.terms {
		t := &cs.terms[i]
		cs.key = appendNumbers(cs.key, uint64(t.Field), t.Value.Hi, t.Value.Lo, t.Mask.Hi, t.Mask.Lo, t.Min.Hi, t.Min.Lo, ^t.Max.Hi, ^t.Max.Lo)
	}
	for _, p := range cs.ports {
		cs.key = appendNumbers(cs.key, uint64(p))
	}
	c := cs.byKey[string(cs.key)]
	if c == nil {
		cs.serial++
		m.Terms = slices.Clip(slices.Clone(m.Terms))
		c = &Condition{Match: m, In: append([]network.Port(nil), cs.ports...), whole: whole, key: string(cs.key), serial: cs.serial}
		cs.byKey[c.key], cs.unused = c, append(cs.unused, c)
	}
	return c
}

func compareTerms(a, b packet.Term) int {
	if a.Field != b.Field {
		return cmp.Compare(a.Field, b.Field)
	}
	return cmp.Or(a.Mask.Compare(b.Mask), a.Value.Compare(b.Value), a.Min.Compare(b.Min), a.Max.Compare(b.Max))
}

func (cs *conditionSet) release(c *Condition) {
	if c.refs--; c.refs == 0 {
		cs.unused = append(cs.unused, c)
	}
}

// sweep forgets the conditions that no rule has.
func (cs *conditionSet) sweep() {
	for _, c := range cs.unused {
		if c.refs == 0 {
			delete(cs.byKey, c.key)
		}
	}
	cs.unused = emptied(cs.unused)
}

// site is where a rule is kept.
type site uint8

const (
	onPrefix site = iota
	// onRoots is for a rule that matches everything. It is on the root of each family.
	onRoots
	wide
)

type placement struct {
	key    cidr.Prefix
	family packet.Family
	site   site
}

// place checks all of a rule but its action, and returns its record and where that belongs.
func (s *Store) place(r *network.Rule) (recordKey, placement, error) {
	t := s.Topology
	rec := recordKey{slot: slotOf(r.Table), priority: r.Priority, tag: r.Tag}
	at := placement{site: onPrefix}
	if uint(r.Table) >= uint(t.Tables()) {
		return rec, at, errors.New("its table does not exist")
	}
	m := r.Match
	if m.Dst.IsValid() {
		at.family, at.key = packet.FamilyOf(m.Dst.Addr()), cidr.From(m.Dst)
	} else if m.Dst.Addr().IsValid() {
		return rec, at, errors.New("its destination has an impossible length")
	}
	if len(m.Terms) == 0 && len(r.In) == 0 {
		if !m.Dst.IsValid() {
			at.site, rec.catchAll = onRoots, 1
		}
		return rec, at, nil
	}

	for _, term := range m.Terms {
		if int(term.Field) >= t.Fields.Len() {
			return rec, at, errors.New("it matches a field that does not exist")
		}
	}
	device := t.Table(r.Table).Device
	for _, p := range r.In {
		if err := checkPort(t, device, p); err != nil {
			return rec, at, err
		}
		s.actions.devices[device].seesArrival = true
	}
	if at.key.Len > 0 {
		rec.condition = s.conditions.intern(packet.Match{Terms: m.Terms}, r.In, false)
		return rec, at, nil
	}
	if at.family, at.key = Bound(m); at.key.Len == 0 {
		at.site = wide
	}
	m.Dst = m.Dst.Masked()
	rec.condition = s.conditions.intern(m, r.In, true)
	return rec, at, nil
}

// Bound returns a prefix that holds the destination of every packet of m. Unless its length is zero,
// they are all of the family that it returns.
func Bound(m packet.Match) (packet.Family, cidr.Prefix) {
	family, known := m.Family()
	if !known {
		return family, cidr.Prefix{}
	}
	var bound cidr.Prefix
	if m.Dst.IsValid() {
		bound = cidr.From(m.Dst)
	}
	width := packet.MaxWidth
	if family == packet.IPv4 {
		width = 32
	}
	for _, t := range m.Terms {
		if n := min(width, packet.MaxWidth-t.Mask.Not().Len()); t.Field == packet.IPDst && n > int(bound.Len) {
			bound = cidr.Of(t.Value, n)
		}
	}
	return family, bound
}
