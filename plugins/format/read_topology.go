package format

import (
	"net/netip"
	"strconv"
	"strings"
	"unicode"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// maxTables limits the tables of one device.
const maxTables = 1024

type foldedPort struct {
	node network.Node
	name string
}

func remember[K comparable, V ~int32](folded map[K]V, key K, value V) {
	if other, taken := folded[key]; taken && other != value {
		value = -1
	}
	folded[key] = value
}

func name(n *yamlfile.Node) (string, error) {
	text, err := n.Text()
	if err == nil && (strings.TrimSpace(text) == "" || strings.ContainsFunc(text, unicode.IsControl)) {
		return "", n.Errorf("%q cannot be a name: it is empty or has a control character", text)
	}
	return strings.TrimSpace(text), err
}

func (r *reader) nodes(root *yamlfile.Node) error {
	if err := r.section(root.Get("hosts"), r.host); err != nil {
		return err
	}
	hosts := r.Nodes()
	if err := r.section(root.Get("devices"), r.device); err != nil {
		return err
	}
	if r.Nodes() == hosts {
		return root.Errorf("the network has no devices").WithFix(`list them under "devices"`)
	}
	return nil
}

func (r *reader) section(section *yamlfile.Node, add func(string, *yamlfile.Node) (network.Node, error)) error {
	entries, err := section.Entries()
	for _, e := range entries {
		text, err := name(e.Key)
		if err != nil {
			return err
		}
		if first, taken := r.FindNode(text); taken {
			return yamlfile.Duplicate(e.Key, r.declared[first])
		}
		node, err := add(text, e.Value)
		if err != nil {
			return e.Key.Wrap(err)
		}
		r.declared = append(r.declared, e.Key)
		remember(r.foldedNodes, strings.ToLower(text), node)
		if err := r.listedPorts(node, e.Value); err != nil {
			return err
		}
	}
	return err
}

func (r *reader) host(text string, n *yamlfile.Node) (network.Node, error) {
	if err := n.Object("address", "ports", "external"); err != nil {
		return 0, err
	}
	var addresses []netip.Prefix
	for _, item := range n.Get("address").OneOrMore() {
		address, err := prefix(item)
		if err != nil {
			return 0, err
		}
		addresses = append(addresses, address)
	}
	return r.AddHost(text, addresses...)
}

func prefix(n *yamlfile.Node) (netip.Prefix, error) {
	text, err := name(n)
	if err != nil {
		return netip.Prefix{}, err
	}
	if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(text)
	switch {
	case err != nil:
		return p, n.Errorf("%q is not an address or a prefix", text).WithFix("write it as 10.0.1.1 or 10.0.1.0/24")
	case p != p.Masked():
		return p, n.Errorf("%s has host bits set", text).WithFix("write %s for the one address, or %s for the subnet", p.Addr(), p.Masked())
	}
	return p, nil
}

func (r *reader) device(text string, n *yamlfile.Node) (network.Node, error) {
	if err := n.Object("rules", "tables", "ports", "external"); err != nil {
		return 0, err
	}
	tables, err := n.Get("tables").Items()
	switch {
	case err != nil:
		return 0, err
	case len(tables) > 0 && n.Get("rules") != nil:
		return 0, n.Errorf(`%s has both "rules" and "tables"`, text).WithFix("move the rules into one of the tables")
	case len(tables) > maxTables:
		return 0, n.Errorf("%s has too many tables: the limit is %d", text, maxTables)
	}
	var names []string
	seen := map[string]*yamlfile.Node{}
	for _, table := range tables {
		if err := table.Object("name", "rules"); err != nil {
			return 0, err
		}
		key, err := table.Require("name")
		if err != nil {
			return 0, err
		}
		tableName, err := name(key)
		if err != nil {
			return 0, err
		}
		if first := seen[tableName]; first != nil {
			return 0, yamlfile.Duplicate(key, first)
		}
		seen[tableName], names = key, append(names, tableName)
	}
	return r.AddDevice(text, names...)
}

func (r *reader) listedPorts(node network.Node, n *yamlfile.Node) error {
	for _, key := range []string{"ports", "external"} {
		for _, item := range n.Get(key).OneOrMore() {
			text, err := name(item)
			if err != nil {
				return err
			}
			if port := r.declarePort(node, text); key == "external" {
				r.MarkExternal(port)
			}
		}
	}
	return nil
}

func (r *reader) declarePort(node network.Node, text string) network.Port {
	port := r.AddPort(node, text)
	remember(r.foldedPorts, foldedPort{node, strings.ToLower(text)}, port)
	return port
}

func (r *reader) findPort(node network.Node, text string) (network.Port, bool) {
	if port, ok := r.FindPort(node, text); ok {
		return port, true
	}
	port := r.foldedPorts[foldedPort{node, strings.ToLower(text)}]
	return port, port > 0
}

// port returns a port that a rule names. One that is in no link is unconnected, which is for a policy to judge.
func (r *reader) port(node network.Node, n *yamlfile.Node) (network.Port, error) {
	text, err := name(n)
	if err != nil {
		return 0, err
	}
	if port, ok := r.findPort(node, text); ok {
		return port, nil
	}
	return r.declarePort(node, text), nil
}

func (r *reader) findNode(text string) (network.Node, bool) {
	if node, ok := r.FindNode(text); ok {
		return node, true
	}
	node, ok := r.foldedNodes[strings.ToLower(text)]
	return node, ok && node >= 0
}

func (r *reader) node(n *yamlfile.Node) (network.Node, error) {
	text, err := name(n)
	if err != nil {
		return 0, err
	}
	if node, ok := r.findNode(text); ok {
		return node, nil
	}
	return 0, r.unknownNode(n, text)
}

func (r *reader) unknownNode(at *yamlfile.Node, text string) error {
	names := make([]string, r.Nodes())
	for i := range names {
		names[i] = r.Node(network.Node(i)).Name
	}
	return at.Unknown("device or host", text, names)
}

// endpoint reads "node:port" or {node, port}. The port is empty for a node's name alone.
func (r *reader) endpoint(n *yamlfile.Node) (node network.Node, port string, err error) {
	if n.Kind() == yamlfile.Mapping {
		if n.Get("node") == nil || n.Get("port") == nil || n.Object("node", "port") != nil {
			return 0, "", n.Errorf("this is not an endpoint").WithFix(`write "s1:2" in quotes, with no space after the colon`)
		}
		if node, err = r.node(n.Get("node")); err == nil {
			port, err = name(n.Get("port"))
		}
		return node, port, err
	}
	text, err := name(n)
	if err != nil {
		return 0, "", err
	}
	if node, ok := r.findNode(text); ok {
		return node, "", nil
	}
	text, port, _ = strings.Cut(text, ":")
	if node, ok := r.findNode(strings.TrimSpace(text)); ok {
		return node, strings.TrimSpace(port), nil
	}
	return 0, "", r.unknownNode(n, text)
}

// hostPort names the port that a host gets for its nth link, counted from 0, if the link does not name one.
func hostPort(nth int) string { return "eth" + strconv.Itoa(nth) }

func (r *reader) linkEnd(n *yamlfile.Node) (network.Port, error) {
	node, port, err := r.endpoint(n)
	if err != nil {
		return 0, err
	}
	if info := r.Node(node); port == "" {
		if !info.Host {
			return 0, n.Errorf("%s is a device, so the link must name its port", info.Name).WithFix(`write "%s:1"`, info.Name)
		}
		for nth, taken := len(info.Ports), true; taken; nth++ {
			port = hostPort(nth)
			_, taken = r.FindPort(node, port)
		}
	}
	return r.declarePort(node, port), nil
}

func (r *reader) links(root *yamlfile.Node) error {
	items, err := root.Get("links").Items()
	firstUse := map[network.Port]int{}
	for _, item := range items {
		if err := r.link(item, firstUse); err != nil {
			return err
		}
	}
	return err
}

func (r *reader) link(n *yamlfile.Node, firstUse map[network.Port]int) error {
	const maxShared = 1024
	var link struct {
		Endpoints []*yamlfile.Node `yaml:"endpoints,required"`
		OneWay    bool             `yaml:"one-way"`
		Shared    bool             `yaml:"shared"`
	}
	if err := n.Decode(&link); err != nil {
		return err
	}
	if len(link.Endpoints) != 2 {
		return n.Errorf("a link has two endpoints, and this one has %d", len(link.Endpoints)).WithFix(`write endpoints: ["s1:2", "s2:1"]`)
	}
	var ends [2]network.Port
	for i, end := range link.Endpoints {
		var err error
		if ends[i], err = r.linkEnd(end); err != nil {
			return err
		}
	}
	if ends[0] == ends[1] && !link.OneWay {
		return n.Errorf("the link joins %s to itself", r.PortName(ends[0])).WithFix(`correct one end, or add "one-way: true" for a loopback`)
	}
	for i, from := range ends {
		line, used := firstUse[from]
		switch {
		case i == 1 && link.OneWay:
			continue
		case used && !link.Shared:
			return n.Errorf("%s is already in the link on line %d", r.PortName(from), line).
				WithFix(`use another port, or add "shared: true" if every neighbour gets a copy`)
		case len(r.Port(from).Peers) == maxShared:
			return n.Errorf("%s is in too many links: the limit is %d", r.PortName(from), maxShared)
		case !used:
			firstUse[from] = n.Line
		}
		r.LinkOneWay(from, ends[1-i])
	}
	return nil
}
