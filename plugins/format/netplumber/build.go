package netplumber

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

// maxRules limits the model, in which a rule of an inner table stands once for each of its ports.
const maxRules = 5_000_000

// innerPort is the port by which a packet enters a table after a router's first.
var innerPort = packet.Spec{Name: "table.port", Width: 32, Scratch: true}

type builder struct {
	format.Document
	in        *input
	layout    *layout
	rewritten byte
	// listeners holds the tables that take packets at each port, and senders one that sends there.
	listeners map[number][]*table
	senders   map[number]*table
	linksFrom map[number][]number
	probes    map[number][]network.Port
	portNames map[number]string
	hostNames map[string]int
	actions   map[actionKey]*network.Action
}

type actionKey struct {
	table         *table
	out           string
	mask, rewrite bits
}

func build(in *input) (*format.Document, error) {
	b := &builder{
		in: in, listeners: map[number][]*table{}, senders: map[number]*table{}, linksFrom: map[number][]number{},
		probes: map[number][]network.Port{}, portNames: map[number]string{}, hostNames: map[string]int{}, actions: map[actionKey]*network.Action{},
	}
	b.Topology = network.NewTopology()
	var err error
	if b.rewritten, err = in.rewrittenBit(); err != nil {
		return nil, err
	}
	if b.layout, err = newLayout(in, b.Fields); err != nil {
		return nil, err
	}
	b.index()
	for _, step := range []func() error{b.readPortNames, b.addDevices, b.addProbes, b.addSources, b.addRules} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	b.addOrigins()
	b.Notes = in.notes
	doc := b.Document
	return &doc, nil
}

func (b *builder) index() {
	for _, t := range b.in.tables {
		for _, r := range t.rules {
			for _, n := range r.in {
				if !slices.Contains(b.listeners[n], t) {
					b.listeners[n] = append(b.listeners[n], t)
				}
			}
			for _, n := range r.out {
				b.senders[n] = t
			}
		}
	}
	// A port that no rule names still belongs to a table, where its packets find no rule.
	for _, t := range b.in.tables {
		for _, n := range t.ports {
			if b.listeners[n] == nil {
				b.listeners[n] = []*table{t}
			}
		}
	}
	seen := map[link]bool{}
	for _, l := range b.in.links {
		if seen[l] {
			continue
		}
		seen[l], b.linksFrom[l.from] = true, append(b.linksFrom[l.from], l.to)
		for _, t := range b.listeners[l.to] {
			if !slices.Contains(t.arrivals, l.to) {
				t.arrivals = append(t.arrivals, l.to)
			}
		}
	}
}

func (t *table) isInner() bool { return t != t.device.tables[0] }

func (b *builder) addRules() error {
	for _, t := range b.in.tables {
		for i := range t.rules {
			r := &t.rules[i]
			rule := network.Rule{Table: t.table, Priority: int32(r.position), Tag: uint32(r.member), Match: b.layout.match(r.match), Action: b.action(t, r)}
			elsewhere := func(n number) bool { return !slices.Contains(r.in, n) }
			switch {
			case len(r.in) == 0:
			case !t.isInner():
				for _, n := range r.in {
					rule.In = append(rule.In, b.port(t.device, n, false))
				}
				slices.Sort(rule.In)
				b.Rules = append(b.Rules, rule)
			case !slices.ContainsFunc(t.arrivals, elsewhere):
				b.Rules = append(b.Rules, rule)
			default:
				match := rule.Match
				for _, n := range r.in {
					rule.Match = match.And(packet.Exact(b.innerField(), packet.Uint(uint64(n))))
					b.Rules = append(b.Rules, rule)
				}
			}
			if len(b.Rules) > maxRules {
				return r.pos.Errorf("too many rules: the limit is %d", maxRules)
			}
		}
		// A link stands even if no rule uses it.
		for _, n := range t.ports {
			if b.senders[n] == nil && b.linksFrom[n] != nil && b.listeners[n][0] == t {
				b.send(t, n)
			}
		}
	}
	return nil
}

// addOrigins lets a packet that starts at a router, on no port, pass over the input stage. All of NetPlumber's rules
// name ports, so without this any isolation from a router would hold.
func (b *builder) addOrigins() {
	var portsOnly []string
	for _, t := range b.in.tables {
		if t.isInner() {
			continue
		}
		node := b.Node(t.device.node)
		if len(t.device.tables) == 1 || len(t.device.tables[1].arrivals) != 1 {
			portsOnly = append(portsOnly, node.Name)
			continue
		}
		b.Rules = append(b.Rules, network.Rule{Table: t.table, Priority: -2, Action: &network.Action{Verb: network.Goto, Table: node.Tables[1]}})
		if len(node.Ports) > 0 {
			b.Rules = append(b.Rules, network.Rule{Table: t.table, Priority: -1, In: slices.Clone(node.Ports), Action: &network.Action{Verb: network.Miss}})
		}
	}
	if len(portsOnly) > 0 {
		b.in.notes = append(b.in.notes, "The rules of "+sniff.List(portsOnly)+" take only packets that come in on a port, and none that start there.")
	}
}

func (b *builder) innerField() packet.Field {
	field, _ := b.Fields.Add(innerPort) // its name is free, and a header has too few fields to leave no room
	return field
}

func (b *builder) action(t *table, r *rule) *network.Action {
	if r.strange != "" {
		return &network.Action{Verb: network.Unknown, Reason: fmt.Sprintf("the action %q is not understood", r.strange)}
	}
	key := actionKey{t, fmt.Sprint(r.out), r.mask, r.rewrite}
	if a, ok := b.actions[key]; ok {
		return a
	}
	edits, concrete := b.layout.edits(r, b.rewritten)
	a := &network.Action{Verb: network.All, Edits: edits}
	for _, n := range r.out {
		a.Branches = append(a.Branches, b.send(t, n)...)
	}
	switch {
	case len(a.Branches) == 0:
		a = &network.Action{Verb: network.Drop}
	case !concrete:
		a = &network.Action{Verb: network.Unknown, Reason: "the rule rewrites a bit to a wildcard"}
	case len(a.Branches) == 1:
		a = a.Branches[0]
		a.Edits = append(edits, a.Edits...)
	}
	b.actions[key] = a
	return a
}

// send returns an action for each copy that comes of sending at n: one for each inner table, and one for all other links.
func (b *builder) send(t *table, n number) []*network.Action {
	var copies []*network.Action
	outward := len(b.linksFrom[n]) == 0
	for _, to := range b.linksFrom[n] {
		outward = outward || len(b.listeners[to]) == 0 || b.probes[to] != nil
		for _, next := range b.listeners[to] {
			if !next.isInner() {
				outward = true
				continue
			}
			onward := &network.Action{Verb: network.Goto, Table: next.table}
			if len(next.arrivals) > 1 {
				onward.Edits = []network.Edit{network.SetField(b.innerField(), packet.Uint(uint64(to)))}
			}
			copies = append(copies, onward)
		}
	}
	if !outward {
		return copies
	}
	_, connected := t.device.outputs[n]
	port := b.port(t.device, n, true)
	if !connected {
		b.connect(port, n)
	}
	// NetPlumber stops a packet that leaves by the very number it came in on, if the tables list that port.
	_, listed := slices.BinarySearch(t.ports, n)
	_, listedFirst := slices.BinarySearch(t.device.tables[0].ports, n)
	skip := listed && listedFirst && b.port(t.device, n, false) == port
	return append(copies, &network.Action{Verb: network.Output, Port: port, SkipArrival: skip})
}

// connect gives a port the links from n. Without any, packets leave the network there.
func (b *builder) connect(port network.Port, n number) {
	if len(b.linksFrom[n]) == 0 {
		b.MarkExternal(port)
	}
	for _, to := range b.linksFrom[n] {
		for _, next := range b.listeners[to] {
			if !next.isInner() {
				b.LinkOneWay(port, b.port(next.device, to, false))
			}
		}
		for _, probe := range b.probes[to] {
			b.LinkOneWay(port, probe)
		}
	}
}
