package align

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Onto says rules of one topology in the terms of another, by name. It changes neither.
type Onto struct {
	copier
	src *network.Topology
	// known marks the fields that the other topology has.
	known []bool
}

// NewOnto matches the fields and the ports. It fails if src links a device's port to another node than dst does.
func NewOnto(dst, src *network.Topology) (*Onto, error) {
	o := &Onto{src: src, copier: copier{
		ports: make([]network.Port, src.Ports()), tables: make([]network.Table, src.Tables()), actions: map[*network.Action]*network.Action{},
	}}
	for f := range packet.Field(src.Fields.Len()) {
		same, found := dst.Fields.Lookup(src.Fields.Spec(f).Name)
		o.fields = append(o.fields, same)
		o.known = append(o.known, found && dst.Fields.Spec(same).Width == src.Fields.Spec(f).Width)
	}
	for p := network.Port(1); int(p) < src.Ports(); p++ {
		node, found := dst.FindNode(src.Node(src.Port(p).Node).Name)
		if !found || dst.Node(node).Host {
			continue
		}
		same, found := dst.FindPort(node, src.Port(p).Name)
		if !found {
			continue
		}
		o.ports[p] = same
		for _, name := range neighbours(src, p) {
			if !slices.Contains(neighbours(dst, same), name) {
				return nil, fmt.Errorf("%s is not linked to %s in the running network", src.PortName(p), name)
			}
		}
	}
	return o, nil
}

func neighbours(t *network.Topology, p network.Port) (names []string) {
	for _, peer := range t.Port(p).Peers {
		names = append(names, t.Node(t.Port(peer).Node).Name)
	}
	return names
}

// SetTable says which table stands for one of the rules' own. Set all of a device's before its rules are asked for.
func (o *Onto) SetTable(src, dst network.Table) { o.tables[src] = dst }

// Rule fails if the rule names a field or a port that the other topology lacks.
func (o *Onto) Rule(r network.Rule) (network.Rule, error) {
	var fields []packet.Field
	for _, t := range r.Match.Terms {
		fields = append(fields, t.Field)
	}
	ports := slices.Clone(r.In)
	var gather func(*network.Action)
	gather = func(a *network.Action) {
		ports = append(ports, a.Port, a.Watch)
		for _, e := range a.Edits {
			fields = append(fields, e.Field, e.From)
		}
		for _, b := range a.Branches {
			gather(b)
		}
	}
	gather(r.Action)
	if i := slices.IndexFunc(fields, func(f packet.Field) bool { return !o.known[f] }); i >= 0 {
		return r, fmt.Errorf("the running network has no field %s of that width", o.src.Fields.Spec(fields[i]).Name)
	}
	if i := slices.IndexFunc(ports, func(p network.Port) bool { return p != network.NoPort && o.ports[p] == network.NoPort }); i >= 0 {
		return r, fmt.Errorf("the running network has no port %s", o.src.PortName(ports[i]))
	}
	return o.rule(r), nil
}
