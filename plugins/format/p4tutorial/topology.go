package p4tutorial

import (
	"cmp"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

func (e *exercise) readTopology() error {
	root, err := parse(e.files, e.topology)
	if err != nil {
		return err
	}
	if err := e.addHosts(root.Get("hosts")); err != nil {
		return err
	}
	switches, err := root.Require("switches")
	if err != nil {
		return err
	}
	entries, err := switches.Entries()
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := e.addSwitch(entry); err != nil {
			return err
		}
	}
	links, err := root.Get("links").Items()
	if err != nil {
		return err
	}
	return e.addLinks(links)
}

func (e *exercise) addHosts(hosts *yamlfile.Node) error {
	if hosts.Kind() == yamlfile.List {
		for _, item := range hosts.OneOrMore() {
			name, err := item.Text()
			if err == nil {
				_, err = e.AddHost(name)
			}
			if err != nil {
				return item.Wrap(err)
			}
		}
		return nil
	}
	entries, err := hosts.Entries()
	if err != nil {
		return err
	}
	for _, entry := range entries {
		var addresses []netip.Prefix
		if ip := entry.Value.Get("ip"); ip != nil {
			// The length is that of the host's subnet, and the host has only the one address.
			text, _, _ := strings.Cut(scalar(ip), "/")
			a, err := netip.ParseAddr(text)
			if err != nil {
				return ip.Errorf("%q is not an address", scalar(ip)).WithFix("write it as 10.0.1.1/24")
			}
			addresses = append(addresses, netip.PrefixFrom(a, a.BitLen()))
		}
		if _, err := e.AddHost(entry.Name, addresses...); err != nil {
			return entry.Key.Wrap(err)
		}
	}
	return nil
}

func (e *exercise) addSwitch(entry yamlfile.Entry) error {
	node, err := e.AddDevice(entry.Name)
	if err != nil {
		return entry.Key.Wrap(err)
	}
	if err := entry.Value.Object("runtime_json", "program", "cli_input", "cpu_port", "priority_queues"); err != nil {
		return err
	}
	d := &device{node: node}
	e.switches = append(e.switches, d)
	if entry.Value.Get("cli_input") != nil {
		d.doubt = "its commands for simple_switch_CLI are not read"
	}
	if named := entry.Value.Get("runtime_json"); named != nil {
		d.runtime, err = e.readRuntime(named)
	}
	return err
}

// end is one end of a link. The port is empty for a host, and in the tutorials' first layout.
type end struct {
	node network.Node
	port string
	at   *yamlfile.Node
}

var withPort = regexp.MustCompile(`^(.+)-[pP]0*(\d+)$`)

func (e *exercise) readEnd(item *yamlfile.Node) (end, error) {
	name, port := strings.TrimSpace(scalar(item)), ""
	if _, ok := e.FindNode(name); !ok && withPort.MatchString(name) {
		parts := withPort.FindStringSubmatch(name)
		name, port = parts[1], parts[2]
	}
	if node, ok := e.FindNode(name); ok {
		return end{node, port, item}, nil
	}
	names := make([]string, e.Nodes())
	for n := range names {
		names[n] = e.Node(network.Node(n)).Name
	}
	return end{}, item.Unknown("host or switch", name, names)
}

func (e *exercise) addLinks(items []*yamlfile.Node) error {
	var links [][2]end
	numbered := false
	for _, item := range items {
		// Latency and bandwidth may follow.
		parts := item.OneOrMore()
		if len(parts) < 2 {
			return item.Errorf("a link needs two ends").WithFix(`write ["h1", "s1-p1"]`)
		}
		a, err := e.readEnd(parts[0])
		b, bErr := e.readEnd(parts[1])
		if err = cmp.Or(err, bErr); err != nil {
			return err
		}
		if e.Node(a.node).Name > e.Node(b.node).Name {
			a, b = b, a
		}
		links, numbered = append(links, [2]end{a, b}), numbered || a.port != "" || b.port != ""
	}
	if !numbered {
		// The first layout numbers each switch's ports by its links in this order, those to hosts first.
		order := func(l [2]end) string {
			return strconv.FormatBool(!e.Node(l[0].node).Host) + e.Node(l[0].node).Name + e.Node(l[1].node).Name
		}
		slices.SortStableFunc(links, func(a, b [2]end) int { return strings.Compare(order(a), order(b)) })
	}
	for _, link := range links {
		var ports [2]network.Port
		for i, side := range link {
			info := e.Node(side.node)
			if side.port == "" && numbered && !info.Host {
				return side.at.Errorf("%s has no port here", info.Name).WithFix(`write "%s-p1"`, info.Name)
			}
			name := cmp.Or(side.port, strconv.Itoa(len(info.Ports)+1))
			if _, taken := e.FindPort(side.node, name); taken {
				return side.at.Errorf("port %s of %s is on two links", name, info.Name).WithFix("use another port")
			}
			ports[i] = e.AddPort(side.node, name)
		}
		e.Link(ports[0], ports[1])
	}
	return nil
}

// scalar returns a value's text, and nothing if it has none.
func scalar(n *yamlfile.Node) string {
	if n.Kind() != yamlfile.Scalar {
		return ""
	}
	text, _ := n.Text() // a scalar always has text
	return text
}
