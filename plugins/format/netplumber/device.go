package netplumber

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Hassel numbers a table router*10 + stage, and a port router*100000 + stage*10000 + interface.
const (
	tablesPerRouter = 10
	portsPerRouter  = 100_000
	portsPerStage   = 10_000
	outputStage     = 2
)

// device is a router's pipeline of tables, or a table that stands alone.
type device struct {
	node   network.Node
	tables []*table
	// inputs and outputs give the port for each number. An interface has one of each.
	inputs, outputs map[number]network.Port
	taken           map[portUse]bool
}

type portUse struct {
	port   network.Port
	output bool
}

// pipelines groups the tables, which are in order, where they follow Hassel's numbering
// and packets from elsewhere enter only the first.
func (b *builder) pipelines() [][]*table {
	apart := map[number]bool{0: true}
	first := map[number]*table{}
	for _, t := range b.in.tables {
		router := t.id / tablesPerRouter
		first[router] = cmp.Or(first[router], t)
		foreign := func(n number) bool { return n/portsPerRouter != router }
		for _, r := range t.rules {
			apart[router] = apart[router] || slices.ContainsFunc(r.in, foreign) || slices.ContainsFunc(r.out, foreign)
		}
	}
	fromSource := map[number]bool{}
	for _, s := range b.in.sources {
		for _, n := range s.ports {
			fromSource[n] = true
		}
	}
	for _, l := range b.in.links {
		for _, t := range b.listeners[l.to] {
			router := t.id / tablesPerRouter
			apart[router] = apart[router] || (t != first[router] && (l.from/portsPerRouter != router || fromSource[l.from]))
		}
	}
	var groups [][]*table
	for _, t := range b.in.tables {
		if router := t.id / tablesPerRouter; apart[router] || t == first[router] {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], t)
	}
	return groups
}

func (b *builder) addDevices() error {
	for _, tables := range b.pipelines() {
		name, stages := b.names(tables)
		node, err := b.AddDevice(name, stages...)
		if err != nil {
			return tables[0].pos.Wrap(err)
		}
		d := &device{node, tables, map[number]network.Port{}, map[number]network.Port{}, map[portUse]bool{}}
		for i, t := range tables {
			t.device, t.table = d, b.Node(node).Tables[i]
		}
	}
	return nil
}

// names takes a device's name and those of its tables from files such as r1.in.rules.json, or from FaVe's config.json.
func (b *builder) names(tables []*table) (string, []string) {
	if len(tables) == 1 {
		if _, err := strconv.Atoi(tables[0].stem); err == nil {
			return "table" + tables[0].stem, nil
		}
		return tables[0].stem, nil
	}
	listed := func(key string, i number) string {
		if items := b.in.config.Get(key).OneOrMore(); int(i) < len(items) && items[i].Kind() == yamlfile.Scalar {
			text, _ := items[i].Text() // a scalar always has text
			return textfile.Printable(text)
		}
		return ""
	}
	router := tables[0].id / tablesPerRouter
	var name string
	var stages []string
	for _, t := range tables {
		stage := listed("table_types", t.id%tablesPerRouter)
		if dot := strings.LastIndexByte(t.stem, '.'); dot > 0 {
			name, stage = t.stem[:dot], t.stem[dot+1:]
		}
		if stage == "" || slices.Contains(stages, stage) {
			stage += fmt.Sprint("table", t.id)
		}
		stages = append(stages, stage)
	}
	return cmp.Or(name, listed("tables", router-1), fmt.Sprint("router", router)), stages
}

// readPortNames reads port_map.json, which gives the input number of each router's interfaces.
func (b *builder) readPortNames() error {
	routers, err := b.in.portMap.Entries()
	if err != nil {
		return err
	}
	for _, router := range routers {
		interfaces, err := router.Value.Entries()
		if err != nil {
			return err
		}
		for _, entry := range interfaces {
			n, err := entry.Value.Uint(math.MaxUint32)
			if err != nil {
				return err
			}
			if have, ok := b.portNames[number(n)]; !ok || entry.Name < have {
				b.portNames[number(n)] = textfile.Printable(entry.Name)
			}
		}
	}
	return nil
}

// port returns the port of a device for an input or an output number.
func (b *builder) port(d *device, n number, output bool) network.Port {
	known, input := d.inputs, n
	if output {
		known = d.outputs
		if len(d.tables) > 1 && n%portsPerRouter/portsPerStage == outputStage {
			input = n - outputStage*portsPerStage
		}
	}
	if p, ok := known[n]; ok {
		return p
	}
	p := b.AddPort(d.node, cmp.Or(b.portNames[input], fmt.Sprint(input)))
	for d.taken[portUse{p, output}] {
		p = b.AddPort(d.node, fmt.Sprint(b.Port(p).Name, "-", n))
	}
	known[n], d.taken[portUse{p, output}] = p, true
	return p
}
