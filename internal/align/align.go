// Package align brings networks that were read apart into one vocabulary, so that they can be compared.
package align

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Fields returns the fields of all the networks, matched by name.
func Fields(networks ...network.Network) (*packet.Fields, error) {
	all := packet.NewFields()
	for _, n := range networks {
		for f := range packet.Field(n.Fields.Len()) {
			same, err := all.Add(n.Fields.Spec(f))
			if err == nil && n.Fields.Stack(f) != nil {
				err = all.MakeStack(same)
			}
			if err != nil {
				return nil, fmt.Errorf("the networks' fields disagree: %w", err)
			}
		}
	}
	return all, nil
}

// Copy adds the nodes, links and rules of a network to dst, with a prefix before each node's name.
// Dst must have its fields: see [Fields].
func Copy(dst *network.Network, src network.Network, prefix string) error {
	c := copier{
		ports: make([]network.Port, src.Ports()), tables: make([]network.Table, src.Tables()),
		actions: map[*network.Action]*network.Action{}, skipArrival: src.NoHairpin && !dst.NoHairpin,
	}
	for _, name := range src.Fields.Names() {
		f, _ := dst.Fields.Lookup(name)
		c.fields = append(c.fields, f)
	}
	for n := range network.Node(src.Nodes()) {
		if err := c.node(dst.Topology, src.Topology, n, prefix); err != nil {
			return err
		}
	}
	for p := network.Port(1); int(p) < src.Ports(); p++ {
		for _, peer := range src.Port(p).Peers {
			dst.LinkOneWay(c.ports[p], c.ports[peer])
		}
		if src.Port(p).External {
			dst.MarkExternal(c.ports[p])
		}
	}
	dst.Rules = slices.Grow(dst.Rules, len(src.Rules))
	for _, r := range src.Rules {
		dst.Rules = append(dst.Rules, c.rule(r))
	}
	return nil
}

// copier holds the new number of everything, by its old number.
type copier struct {
	fields      []packet.Field
	ports       []network.Port
	tables      []network.Table
	actions     map[*network.Action]*network.Action
	skipArrival bool
}

func mapped[T any](items []T, change func(T) T) []T {
	items = slices.Clone(items)
	for i, item := range items {
		items[i] = change(item)
	}
	return items
}

func (c *copier) node(dst, src *network.Topology, n network.Node, prefix string) (err error) {
	info := src.Node(n)
	var added network.Node
	if info.Host {
		added, err = dst.AddHost(prefix+info.Name, info.Addresses...)
	} else {
		added, err = dst.AddDevice(prefix+info.Name, src.Table(info.Tables[0]).Name)
	}
	if err != nil {
		return err
	}
	for _, t := range info.Tables {
		c.tables[t] = dst.AddTable(added, src.Table(t).Name)
	}
	for _, p := range info.Ports {
		c.ports[p] = dst.AddPort(added, src.Port(p).Name)
	}
	return nil
}

func (c *copier) rule(r network.Rule) network.Rule {
	r.Table, r.Action, r.Former = c.tables[r.Table], c.action(r.Action), mapped(r.Former, c.action)
	r.In = mapped(r.In, func(p network.Port) network.Port { return c.ports[p] })
	r.Match.Terms = mapped(r.Match.Terms, func(t packet.Term) packet.Term {
		t.Field = c.fields[t.Field]
		return t
	})
	return r
}

func (c *copier) action(a *network.Action) *network.Action {
	if known := c.actions[a]; known != nil {
		return known
	}
	b := *a
	b.Port, b.Watch, b.Branches = c.ports[a.Port], c.ports[a.Watch], mapped(a.Branches, c.action)
	b.SkipArrival = a.SkipArrival || c.skipArrival && a.Verb == network.Output
	if a.Verb == network.Goto {
		b.Table = c.tables[a.Table]
	}
	b.Edits = mapped(a.Edits, func(e network.Edit) network.Edit {
		e.Field, e.From = c.fields[e.Field], c.fields[e.From]
		return e
	})
	c.actions[a] = &b
	return &b
}
