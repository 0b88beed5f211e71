package containerlab

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

type node struct {
	name, kind, image string
	pos               textfile.Pos
	addresses         []netip.Prefix
	links             int
	id                network.Node
}

// endpoint has no node if it lies outside the lab.
type endpoint struct {
	node  *node
	iface string
}

type lab struct {
	topology *yamlfile.Node
	nodes    []*node
	byName   map[string]*node
	links    [][]endpoint
	used     map[[2]string]textfile.Pos
}

// scalar returns a value's text, and nothing if it has none.
func scalar(n *yamlfile.Node) string {
	if n.Kind() != yamlfile.Scalar {
		return ""
	}
	text, _ := n.Text() // a scalar always has text
	return text
}

// inherited returns the first value of a key among layers of settings.
func inherited(key string, layers ...*yamlfile.Node) string {
	for _, layer := range layers {
		if text := scalar(layer.Get(key)); text != "" {
			return text
		}
	}
	return ""
}

var addsAddress = regexp.MustCompile(`\bip\s+(?:-[46]\s+)?a\w*\s+(?:add|replace)\s+(?:dev\s+\S+\s+)?([0-9a-fA-F.:]+)`)

func (l *lab) readNodes() error {
	nodes, err := l.topology.Require("nodes")
	if err != nil {
		return err
	}
	entries, err := nodes.Entries()
	if err != nil {
		return err
	}
	defaults, kinds := l.topology.Get("defaults"), l.topology.Get("kinds")
	for _, entry := range entries {
		if _, err := entry.Value.Entries(); err != nil {
			return err
		}
		group := l.topology.Get("groups").Get(inherited("group", entry.Value, defaults))
		n := &node{name: entry.Name, pos: entry.Key.Pos, kind: inherited("kind", entry.Value, group, defaults)}
		layers := []*yamlfile.Node{entry.Value, group, kinds.Get(n.kind), defaults}
		n.image = inherited("image", layers...)
		for _, layer := range layers {
			for _, command := range layer.Get("exec").OneOrMore() {
				for _, found := range addsAddress.FindAllStringSubmatch(scalar(command), -1) {
					if a, err := netip.ParseAddr(found[1]); err == nil {
						n.addAddress(a)
					}
				}
			}
		}
		l.nodes, l.byName[n.name] = append(l.nodes, n), n
	}
	return nil
}

func (n *node) addAddress(a netip.Addr) {
	if p := netip.PrefixFrom(a, a.BitLen()); a.IsGlobalUnicast() && !slices.Contains(n.addresses, p) {
		n.addresses = append(n.addresses, p)
	}
}

func (l *lab) readLinks() error {
	links, err := l.topology.Get("links").Items()
	if err != nil {
		return err
	}
	for _, link := range links {
		if _, err := link.Entries(); err != nil {
			return err
		}
		items := link.Get("endpoint").OneOrMore()
		if kind := link.Get("type"); kind != nil && !strings.EqualFold(scalar(kind), "veth") {
			if _, err := kind.Choice("link type", "veth", "veth-stitch", "mgmt-net", "macvlan", "host", "vxlan", "vxlan-stitch", "dummy"); err != nil {
				return err
			}
		} else {
			items = nil
		}
		if len(items) != 1 {
			if items = link.Get("endpoints").OneOrMore(); len(items) != 2 {
				return link.Errorf("this link has %d endpoints", len(items)).WithFix(`write endpoints: ["a:eth1", "b:eth1"]`)
			}
		}
		var ends []endpoint
		for i, item := range items {
			end, err := l.readEndpoint(item)
			if err != nil {
				return err
			}
			if err := end.readAddresses(link, item, i); err != nil {
				return err
			}
			ends = append(ends, end)
		}
		l.links = append(l.links, ends)
	}
	return nil
}

func (l *lab) readEndpoint(item *yamlfile.Node) (endpoint, error) {
	name, iface, _ := strings.Cut(scalar(item), ":")
	if item.Kind() == yamlfile.Mapping {
		name, iface = scalar(item.Get("node")), scalar(item.Get("interface"))
	}
	name, iface = strings.TrimSpace(name), strings.TrimSpace(iface)
	if name == "" || iface == "" || iface != textfile.Printable(iface) {
		return endpoint{}, item.Errorf("an endpoint needs a node and an interface").WithFix(`write "node:interface"`)
	}
	n := l.byName[name]
	if n == nil {
		if slices.Contains([]string{"host", "mgmt-net", "macvlan"}, strings.ToLower(name)) {
			return endpoint{}, nil
		}
		names := make([]string, len(l.nodes))
		for i, other := range l.nodes {
			names[i] = other.name
		}
		return endpoint{}, item.Unknown("node", name, names)
	}
	if first, taken := l.used[[2]string{name, iface}]; taken {
		return endpoint{}, item.Errorf("%s:%s already has a link, on line %d", name, iface, first.Line).WithFix("use another interface")
	}
	l.used[[2]string{name, iface}] = item.Pos
	n.links++
	return endpoint{n, iface}, nil
}

// readAddresses takes those of the endpoint itself, and the i-th in the lists of its link.
func (e endpoint) readAddresses(link, item *yamlfile.Node, i int) error {
	for _, key := range []string{"ipv4", "ipv6"} {
		value := item.Get(key)
		if listed := link.Get(key).OneOrMore(); i < len(listed) {
			value = listed[i]
		}
		text, _, _ := strings.Cut(scalar(value), "/")
		if text == "" || e.node == nil {
			continue
		}
		a, err := netip.ParseAddr(text)
		if err != nil {
			return value.Errorf("%q is not an address", scalar(value))
		}
		e.node.addAddress(a)
	}
	return nil
}
