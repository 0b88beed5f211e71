package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Action is all that a rule may do, now and formerly, interned for one device.
type Action struct {
	// Choices has the rule's action, and then its former ones.
	Choices []*network.Action
	Outline
	// Mark is set, and nothing else is, in the entries of [World.Marks].
	Mark int

	// definite is false if the rule may be absent.
	definite bool
	// landings are where its rewrites may put ip.dst.
	landings []cidr.Prefix
	device   network.Node
	key      string
	serial   uint64
	refs     int
	seenBy   uint64
	// sole is the id of the list that has only this action, or zero.
	sole atomic.Uint32
}

// Outline is what some branch of an action may do, without the conditions.
type Outline struct {
	Ports []network.Port
	// FirstGoto is the lowest table that it goes to, if Gotos is set.
	FirstGoto                      network.Table
	Gotos, Misses, Watches, Unsure bool
	// Jumps is set if it rewrites ip.dst or eth.type, and so takes a packet to another behaviour.
	Jumps bool
}

type deviceTraits struct {
	// seesArrival is never cleared: it only costs time.
	seesArrival bool
	unsure      int
}

type actionSet struct {
	topology *network.Topology
	byKey    map[string]*Action
	// byPort is a shortcut to the actions that only send to a port.
	byPort          []*Action
	jumping, unused []*Action
	devices         []deviceTraits
	unsure, former  int
	serial          uint64
	key             []byte
}

// maxActionSize limits the encoding of an action, whose shared branches could otherwise multiply without end.
const maxActionSize = 1 << 22

func (as *actionSet) init(t *network.Topology) {
	as.topology, as.byKey, as.devices = t, map[string]*Action{}, make([]deviceTraits, t.Nodes())
}

func isPlain(a *network.Action, former int) bool {
	return a != nil && a.Verb == network.Output && former == 0 && len(a.Edits) == 0 &&
		!a.SkipArrival && a.Weight == 0 && a.Watch == network.NoPort
}

func (as *actionSet) intern(device network.Node, r *network.Rule) (*Action, error) {
	plain := isPlain(r.Action, len(r.Former))
	if plain && uint(r.Action.Port) < uint(len(as.byPort)) {
		if a := as.byPort[r.Action.Port]; a != nil && a.device == device {
			return a, nil
		}
	}
	as.key = binary.AppendUvarint(as.key[:0], uint64(device))
	err := as.encode(r.Action, 0)
	for i := 0; err == nil && i < len(r.Former); i++ {
		err = as.encode(r.Former[i], 0)
	}
	if err != nil {
		return nil, err
	}
	if a := as.byKey[string(as.key)]; a != nil {
		return a, nil
	}
	a := &Action{Choices: append([]*network.Action{r.Action}, r.Former...), definite: true, device: device, key: string(as.key)}
	for _, choice := range a.Choices {
		if choice.Verb == network.Absent {
			a.definite = false
		} else if err := as.outline(a, choice); err != nil {
			return nil, err
		}
	}
	slices.Sort(a.Ports)
	a.Ports = slices.Compact(a.Ports)
	as.serial++
	a.serial, as.byKey[a.key] = as.serial, a
	as.count(a, 1)
	as.unused = append(as.unused, a)
	if a.Jumps {
		as.jumping = append(as.jumping, a)
	}
	if plain {
		as.byPort = append(as.byPort, make([]*Action, as.topology.Ports()-len(as.byPort))...)
		as.byPort[r.Action.Port] = a
	}
	return a, nil
}

func (as *actionSet) encode(a *network.Action, depth int) error {
	switch {
	case a == nil:
		return errors.New("it has no action")
	case depth > network.MaxActionDepth:
		return fmt.Errorf("its branches nest deeper than %d", network.MaxActionDepth)
	case len(as.key) > maxActionSize:
		return errors.New("its action has too many branches")
	}
	verb := uint64(a.Verb) << 1
	if a.SkipArrival {
		verb++
	}
	as.key = appendNumbers(as.key, verb, uint64(a.Port), uint64(a.Table), uint64(a.Weight), uint64(a.Watch),
		uint64(len(a.Reason)), uint64(len(a.Edits)), uint64(len(a.Branches)))
	as.key = append(as.key, a.Reason...)
	for _, e := range a.Edits {
		as.key = appendNumbers(as.key, uint64(e.Kind), uint64(e.Field), uint64(e.From), e.Value.Hi, e.Value.Lo, e.Mask.Hi, e.Mask.Lo)
	}
	for _, b := range a.Branches {
		if err := as.encode(b, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func appendNumbers(key []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		key = binary.AppendUvarint(key, n)
	}
	return key
}

// outline checks one part of an action, and adds what it may do.
func (as *actionSet) outline(a *Action, part *network.Action) error {
	if err := checkEdits(as.topology.Fields, part.Edits); err != nil {
		return err
	}
	if landing, jumps := landingOf(part.Edits); jumps {
		a.Jumps, a.landings = true, append(a.landings, landing)
	}
	if part.Watch != network.NoPort {
		a.Watches = true
		if err := checkPort(as.topology, a.device, part.Watch); err != nil {
			return err
		}
	}
	switch part.Verb {
	case network.Drop:
	case network.Miss:
		a.Misses = true
	case network.Unknown:
		a.Unsure = true
	case network.Output:
		a.Ports = append(a.Ports, part.Port)
		as.devices[a.device].seesArrival = as.devices[a.device].seesArrival || part.SkipArrival
		return checkPort(as.topology, a.device, part.Port)
	case network.Goto:
		if uint(part.Table) >= uint(as.topology.Tables()) || as.topology.Table(part.Table).Device != a.device {
			return errors.New("it goes to a table that its device does not have")
		}
		if !a.Gotos || part.Table < a.FirstGoto {
			a.Gotos, a.FirstGoto = true, part.Table
		}
	case network.Any, network.All:
		for _, b := range part.Branches {
			if err := as.outline(a, b); err != nil {
				return err
			}
		}
	default:
		return fmt.Errorf("verb %d cannot stand there", part.Verb)
	}
	return nil
}

func checkPort(t *network.Topology, device network.Node, p network.Port) error {
	if p <= network.NoPort || int(p) >= t.Ports() || t.Port(p).Node != device {
		return errors.New("it names a port that its device does not have")
	}
	return nil
}

func checkEdits(fields *packet.Fields, edits []network.Edit) error {
	for _, e := range edits {
		if int(e.Field) >= fields.Len() || int(e.From) >= fields.Len() || e.Kind > network.Pop {
			return errors.New("it has an edit of an unknown kind or field")
		}
		spec := fields.Spec(e.Field)
		if e.Kind == network.Move && fields.Spec(e.From).Width != spec.Width {
			return fmt.Errorf("it copies %s to %s, which has another width", fields.Spec(e.From).Name, spec.Name)
		}
		if e.Kind >= network.Push && fields.Stack(e.Field) == nil {
			return fmt.Errorf("it pushes or pops %s, which is not a stack", spec.Name)
		}
	}
	return nil
}

// landingOf returns a prefix that holds ip.dst after the edits, if they may change a packet's behaviour.
func landingOf(edits []network.Edit) (landing cidr.Prefix, jumps bool) {
	for _, e := range edits {
		if e.Field > packet.IPDst || e.Kind == network.Push {
			continue
		}
		if jumps = true; e.Field == packet.IPDst {
			landing = cidr.Prefix{}
			if e.Kind == network.Set {
				landing = cidr.Of(e.Value, packet.MaxWidth-e.Mask.Not().Len())
			}
		}
	}
	return landing, jumps
}

func (as *actionSet) count(a *Action, by int) {
	if a.Unsure {
		as.unsure += by
		as.devices[a.device].unsure += by
	}
	if len(a.Choices) > 1 {
		as.former += by
	}
}

func (as *actionSet) release(a *Action) {
	if a.refs--; a.refs == 0 {
		as.unused = append(as.unused, a)
	}
}

// sweep forgets the actions that no rule has.
func (as *actionSet) sweep() {
	for _, a := range as.unused {
		if a.refs > 0 || a.key == "" {
			continue
		}
		delete(as.byKey, a.key)
		a.key = ""
		as.count(a, -1)
		if a.Jumps {
			as.jumping = slices.DeleteFunc(as.jumping, func(b *Action) bool { return a == b })
		}
		if isPlain(a.Choices[0], len(a.Choices)-1) {
			as.byPort[a.Ports[0]] = nil
		}
	}
	as.unused = emptied(as.unused)
}

// emptied returns a scratch slice for reuse, unless one large batch has made it too big to keep.
func emptied[T any](s []T) []T {
	if cap(s) > 1<<16 {
		return nil
	}
	clear(s)
	return s[:0]
}

// HasFormer is false only if no rule has a former action, at either time.
func (s *Store) HasFormer() bool { return s.actions.former > 0 }

// HadFormer is [Store.HasFormer] for the time before the staged changes.
func (s *Store) HadFormer() bool { return s.hadFormer }

// HasUnknown is false only if no rule has an unknown action, at either time.
func (s *Store) HasUnknown() bool { return s.actions.unsure > 0 }

// HasUnknownAt is [Store.HasUnknown] for one node.
func (s *Store) HasUnknownAt(n network.Node) bool { return s.actions.devices[n].unsure > 0 }
