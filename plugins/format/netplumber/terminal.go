package netplumber

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// maxHeaderSets limits the sets whose union a source sends.
const maxHeaderSets = 1000

// terminal is a source or a probe. Each becomes a host.
type terminal struct {
	pos     textfile.Pos
	ports   []number
	headers []headerSet
}

type headerSet struct {
	include bits
	exclude []bits
}

func (in *input) readPolicy(root *yamlfile.Node) error {
	commands, err := root.Get("commands").Items()
	if err != nil {
		return err
	}
	for _, command := range commands {
		method, err := command.Require("method")
		params, paramsErr := command.Require("params")
		if err = cmp.Or(err, paramsErr); err != nil {
			return err
		}
		t := &terminal{pos: command.Pos}
		switch name := lowerText(method); name {
		case "add_link":
			err = in.readLink(params, "from_port", "to_port")
		case "add_source":
			in.sources = append(in.sources, t)
			if t.ports, err = readNumbers(params, "ports"); err == nil {
				t.headers, err = in.readHeaders(params)
			}
		case "add_source_probe":
			in.probes = append(in.probes, t)
			t.ports, err = readNumbers(params, "ports")
		default:
			err = method.Unknown("method", name, []string{"add_link", "add_source", "add_source_probe"})
		}
		if err != nil {
			return err
		}
	}
	if len(in.probes) > 0 {
		in.notes = append(in.notes, "NetPlumber's sources and probes are the hosts source-* and probe-*. The probes' tests are not checked: state them in a policy file.")
	}
	return nil
}

// readHeaders reads one header, or a list of them with what to subtract from each.
func (in *input) readHeaders(params *yamlfile.Node) ([]headerSet, error) {
	space, err := params.Require("hs")
	if err != nil {
		return nil, err
	}
	list, differences := []*yamlfile.Node{space}, space.Get("diff").OneOrMore()
	if space.Kind() == yamlfile.Mapping {
		list = space.Get("list").OneOrMore()
	}
	if len(list) == 0 || len(list) > maxHeaderSets || len(differences) > len(list) {
		return nil, space.Errorf(`a source needs 1 to %d headers in "list", and no more items than that in "diff"`, maxHeaderSets)
	}
	sets := make([]headerSet, len(list))
	for i, item := range list {
		if sets[i].include, err = in.readBits(item); err != nil {
			return nil, err
		}
	}
	for i, difference := range differences {
		for _, item := range difference.OneOrMore() {
			exclude, err := in.readBits(item)
			if err != nil {
				return nil, err
			}
			sets[i].exclude = append(sets[i].exclude, exclude)
		}
	}
	return sets, nil
}

// addHost names a terminal after the device next to it, and numbers those that share one.
func (b *builder) addHost(t *terminal, kind string, neighbours func(number) []*table) (network.Port, error) {
	stem := kind
	for _, n := range t.ports {
		if tables := neighbours(n); len(tables) > 0 {
			stem += "-" + b.Node(tables[0].device.node).Name
			break
		}
	}
	name := stem
	if b.hostNames[stem]++; b.hostNames[stem] > 1 {
		name = fmt.Sprintf("%s-%d", stem, b.hostNames[stem])
	}
	host, err := b.AddHost(name)
	if err != nil {
		return 0, t.pos.Wrap(err)
	}
	return b.AddPort(host, "1"), nil
}

func (b *builder) addProbes() error {
	feeding := map[number][]*table{}
	for _, l := range b.in.links {
		if t := b.senders[l.from]; t != nil {
			feeding[l.to] = append(feeding[l.to], t)
		}
	}
	for _, probe := range b.in.probes {
		port, err := b.addHost(probe, "probe", func(n number) []*table { return feeding[n] })
		if err != nil {
			return err
		}
		for _, n := range probe.ports {
			b.probes[n] = append(b.probes[n], port)
		}
	}
	return nil
}

func (b *builder) addSources() error {
	fed := func(n number) (tables []*table) {
		for _, to := range b.linksFrom[n] {
			tables = append(tables, b.listeners[to]...)
		}
		return tables
	}
	for _, source := range b.in.sources {
		port, err := b.addHost(source, "source", fed)
		if err != nil {
			return err
		}
		everything := func(s headerSet) bool { return len(s.exclude) == 0 && strings.Trim(string(s.include), "x") == "" }
		if !slices.ContainsFunc(source.headers, everything) {
			if port, err = b.addFilter(source, port); err != nil {
				return err
			}
		}
		for _, n := range source.ports {
			b.connect(port, n)
		}
	}
	return nil
}

// addFilter puts a device after a source that passes only the source's headers, and returns its far port.
func (b *builder) addFilter(source *terminal, from network.Port) (network.Port, error) {
	filter, err := b.AddDevice(b.PortName(from) + "-filter")
	if err != nil {
		return 0, source.pos.Wrap(err)
	}
	b.LinkOneWay(from, b.AddPort(filter, "in"))
	out := b.AddPort(filter, "out")
	table := b.Node(filter).Tables[0]
	for i, set := range source.headers {
		next, otherwise := table, &network.Action{Verb: network.Drop}
		if i+1 < len(source.headers) {
			next = b.AddTable(filter, fmt.Sprintf("set-%d", i+2))
			otherwise = &network.Action{Verb: network.Goto, Table: next}
		}
		b.Rules = append(b.Rules,
			network.Rule{Table: table, Action: otherwise},
			network.Rule{Table: table, Priority: 1, Match: b.layout.match(set.include), Action: network.Forward(out)})
		for j, exclude := range set.exclude {
			b.Rules = append(b.Rules, network.Rule{Table: table, Priority: int32(2 + j), Match: b.layout.match(exclude), Action: otherwise})
		}
		table = next
	}
	return out, nil
}
