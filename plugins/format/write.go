package format

import (
	"bufio"
	"cmp"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
)

const yes = literal("true")

// Write writes a document in Interlock's own format. Rules with changes in flight cannot be written.
func Write(out io.Writer, doc *Document, syntax Syntax) error {
	w := &writer{Document: doc, byTable: make([][]*network.Rule, doc.Tables()), linked: make([]int, doc.Nodes()), named: map[network.Port]bool{}}
	for i := range doc.Rules {
		rule := &doc.Rules[i]
		w.byTable[rule.Table] = append(w.byTable[rule.Table], rule)
	}
	p := &printer{bufio.NewWriter(out), syntax == JSON}
	if p.json {
		w.document().write(p, "")
	} else {
		w.document().writeBare(p, "")
	}
	p.put("\n")
	return cmp.Or(w.err, p.out.Flush())
}

// Save writes a document to a file, as JSON or YAML by its extension. On an error, a file that was there is kept.
func Save(path string, doc *Document) error {
	return textfile.Replace(path, func(out io.Writer) error { return Write(out, doc, SyntaxOf(path)) })
}

type writer struct {
	*Document
	byTable [][]*network.Rule
	// linked counts the ports of each host that a reader would know of so far, and named holds them.
	linked []int
	named  map[network.Port]bool
	err    error
}

func number[N int | int32 | uint32](n N) literal { return literal(strconv.FormatInt(int64(n), 10)) }

func oneOrMore(items list) value {
	if len(items) == 1 {
		return items[0]
	}
	return items
}

func (w *writer) document() block {
	doc := block{{"version", number(version)}}
	if w.NoHairpin {
		doc = append(doc, pair{"no-hairpin", yes})
	}
	if w.SpareTag != nil {
		doc = append(doc, pair{"spare-tag", w.fieldName(*w.SpareTag)})
	}
	if fields := w.fields(); len(fields) > 0 {
		doc = append(doc, pair{"fields", fields})
	}
	var hosts, devices block
	for n := range network.Node(w.Nodes()) {
		if info := w.Node(n); info.Host {
			hosts = append(hosts, pair{info.Name, w.host(info)})
		} else {
			devices = append(devices, pair{info.Name, w.device(info)})
		}
	}
	if len(hosts) > 0 {
		doc = append(doc, pair{"hosts", hosts})
	}
	doc = append(doc, pair{"devices", devices}, pair{"links", lines(w.links)})
	if w.Updates != nil && w.Updates.Len() > 0 {
		doc = append(doc, pair{"updates", lines(w.updates)})
	}
	return doc
}

func (w *writer) fieldName(f packet.Field) text { return text(w.Fields.Spec(f).Name) }

func (w *writer) fields() (fields block) {
	standard := packet.Field(packet.NewFields().Len())
	inner := map[packet.Field]bool{}
	for f := range packet.Field(w.Fields.Len()) {
		spec, stack := w.Fields.Spec(f), w.Fields.Stack(f)
		var declared object
		if f >= standard && (!inner[f] || stack != nil) {
			declared = object{{"width", number(spec.Width)}}
			if spec.Notation != packet.Number {
				declared = append(declared, pair{"notation", text(notations[spec.Notation])})
			}
			if spec.Scratch {
				declared = append(declared, pair{"scratch", yes})
			}
		}
		for _, beneath := range stack {
			inner[beneath] = true
		}
		if stack != nil {
			declared = append(declared, pair{"stack", yes})
		}
		if declared != nil {
			fields = append(fields, pair{spec.Name, declared})
		}
	}
	return fields
}

func (w *writer) host(info *network.NodeInfo) object {
	var addresses list
	for _, a := range info.Addresses {
		if a.IsSingleIP() {
			addresses = append(addresses, text(a.Addr().String()))
		} else {
			addresses = append(addresses, text(a.Masked().String()))
		}
	}
	if len(addresses) == 0 {
		return w.listedPorts(info)
	}
	return append(object{{"address", oneOrMore(addresses)}}, w.listedPorts(info)...)
}

// listedPorts names the ports that no link would bring to a reader's notice, and the external ones.
func (w *writer) listedPorts(info *network.NodeInfo) (pairs []pair) {
	var idle, external list
	for _, p := range info.Ports {
		switch port := w.Port(p); {
		case port.External && len(port.Peers) == 0:
			external = append(external, text(port.Name))
		case len(port.Peers)+len(port.Feeders) == 0:
			idle = append(idle, text(port.Name))
		default:
			continue
		}
		w.notice(p)
	}
	if idle != nil {
		pairs = append(pairs, pair{"ports", idle})
	}
	if external != nil {
		pairs = append(pairs, pair{"external", external})
	}
	return pairs
}

func (w *writer) notice(p network.Port) {
	if !w.named[p] {
		w.named[p] = true
		w.linked[w.Port(p).Node]++
	}
}

func (w *writer) device(info *network.NodeInfo) block {
	device := block(w.listedPorts(info))
	if len(info.Tables) == 1 && w.Table(info.Tables[0]).Name == network.DefaultTable {
		return append(device, pair{"rules", w.rules(info.Tables[0])})
	}
	var tables []value
	for _, table := range info.Tables {
		tables = append(tables, block{{"name", text(w.Table(table).Name)}, {"rules", w.rules(table)}})
	}
	return append(device, pair{"tables", lines(slices.Values(tables))})
}

func (w *writer) rules(table network.Table) lines {
	return func(yield func(value) bool) {
		for _, rule := range w.byTable[table] {
			if !yield(append(w.identity(rule), w.ruleAction(rule)...)) {
				return
			}
		}
	}
}

func (w *writer) links(yield func(value) bool) {
	sent := make([]bool, w.Ports())
	for from := network.Port(1); int(from) < w.Ports(); from++ {
		for _, to := range w.Port(from).Peers {
			both := from != to && slices.Contains(w.Port(to).Peers, from)
			if both && to < from {
				continue
			}
			link := object{{"endpoints", list{w.linkEnd(from), w.linkEnd(to)}}}
			if !both {
				link = append(link, pair{"one-way", yes})
			}
			if sent[from] || both && sent[to] {
				link = append(link, pair{"shared", yes})
			}
			sent[from], sent[to] = true, sent[to] || both
			if !yield(link) {
				return
			}
		}
	}
}

func (w *writer) linkEnd(p network.Port) value {
	defer w.notice(p)
	port := w.Port(p)
	if node := w.Node(port.Node); node.Host && !w.named[p] && port.Name == hostPort(w.linked[port.Node]) {
		return text(node.Name)
	}
	return w.endpoint(p)
}

func (w *writer) endpoint(p network.Port) value {
	node, port := w.Node(w.Port(p).Node).Name, w.Port(p).Name
	if _, clash := w.FindNode(node + ":" + port); clash || strings.Contains(node, ":") {
		return object{{"node", text(node)}, {"port", text(port)}}
	}
	return text(node + ":" + port)
}

func (w *writer) updates(yield func(value) bool) {
	var changes []network.Change
	for i := range w.Updates.Len() {
		changes = w.Updates.Append(changes[:0], i)
		update := make(list, len(changes))
		for j := range changes {
			update[j] = w.change(&changes[j])
		}
		if !yield(oneOrMore(update)) {
			return
		}
	}
}

func (w *writer) change(c *network.Change) object {
	switch c.Op {
	case network.PortDown, network.PortUp:
		return object{{opKeys[c.Op], w.endpoint(c.Port)}}
	case network.DeviceDown, network.DeviceUp:
		return object{{opKeys[c.Op], text(w.Node(c.Device).Name)}}
	default:
	}
	table, rule := w.Table(c.Rule.Table), w.identity(&c.Rule)
	change := object{{"device", text(w.Node(table.Device).Name)}}
	if w.Node(table.Device).Tables[0] != c.Rule.Table {
		change = append(change, pair{"table", text(table.Name)})
	}
	if c.Op != network.Delete {
		rule = append(rule, w.ruleAction(&c.Rule)...)
	}
	return append(change, pair{opKeys[c.Op], rule})
}
