package config

import (
	"math"
	"net/netip"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Linux is a guarded device that is the routing table of a network namespace. Its interfaces are in [Config.Places].
type Linux struct {
	Pos  textfile.Pos
	Name string
	// Protocol and Metric are zero for the defaults.
	Protocol uint8
	Metric   uint32
	Gateways map[string][]netip.Addr
	// Server is nil unless P4Runtime is served. It has no target and no devices.
	Server *Endpoint
	ID     uint64
	Ports  map[string]uint32
	// BGP is the value of the key bgp, or nil.
	BGP *yamlfile.Node
}

type linuxDoc struct {
	Target     string            `yaml:"target"`
	Netns      *yamlfile.Node    `yaml:"netns"`
	Interfaces *yamlfile.Node    `yaml:"interfaces"`
	Gateways   *yamlfile.Node    `yaml:"gateways"`
	Protocol   *yamlfile.Node    `yaml:"protocol"`
	Metric     *yamlfile.Node    `yaml:"metric"`
	Listen     *yamlfile.Node    `yaml:"listen"`
	ListenTLS  *listenTLSDoc     `yaml:"listen-tls"`
	DeviceID   uint64            `yaml:"device-id"`
	Ports      map[string]uint32 `yaml:"ports"`
	BGP        *yamlfile.Node    `yaml:"bgp"`
}

func isLinux(device *yamlfile.Node) bool {
	if device.Get("target") == nil {
		return false
	}
	target, err := device.Get("target").Text()
	return err == nil && strings.EqualFold(strings.TrimSpace(target), "linux")
}

func (r *reader) addLinux(c *Config, e yamlfile.Entry) (err error) {
	doc := linuxDoc{DeviceID: 1}
	if err := decodeFilled(e.Value, &doc); err != nil {
		return err
	}
	d := &Linux{Pos: e.Key.Pos, Name: e.Name, ID: doc.DeviceID, Ports: doc.Ports, BGP: doc.BGP}
	if err := d.readMarks(doc.Protocol, doc.Metric); err != nil {
		return err
	}
	if d.Gateways, err = readGateways(doc.Gateways); err != nil {
		return err
	}
	if err := r.place(c, e, doc.Netns, doc.Interfaces, true); err != nil {
		return err
	}
	for _, other := range c.Linux {
		if c.Places[other.Name].Namespace == c.Places[d.Name].Namespace {
			return d.Pos.Errorf("%s and %s are in one network namespace, which has one routing table", other.Name, d.Name).WithFix("give each its netns")
		}
	}
	switch {
	case doc.Listen == nil && doc.ListenTLS != nil:
		return doc.ListenTLS.Pos.Errorf("listen-tls needs listen")
	case doc.Listen != nil && doc.BGP != nil:
		return doc.Listen.Errorf("the routes of %s can come from a controller or from BGP, but not from both", d.Name)
	case doc.Listen != nil:
		d.Server = &Endpoint{Pos: doc.Listen.Pos}
		if d.Server.Listen, err = address(doc.Listen, 0); err != nil {
			return err
		}
		if err := r.secure(d.Server, doc.ListenTLS, nil); err != nil {
			return err
		}
	}
	c.Linux = append(c.Linux, d)
	return r.bgp(c, d.Name, doc.BGP)
}

func (d *Linux) readMarks(protocol, metric *yamlfile.Node) error {
	if protocol != nil {
		n, err := protocol.Int(1, math.MaxUint8)
		if err != nil {
			return err
		}
		// The agent takes every route with its marks for its own, and so do routing daemons.
		if n <= 18 || n == 42 || n == 84 || n == 99 || n >= 186 && n <= 198 {
			return protocol.Errorf("the protocol id %d belongs to the kernel or to another program", n).WithFix("leave it out")
		}
		d.Protocol = uint8(n)
	}
	if metric == nil {
		return nil
	}
	n, err := metric.Int(1, math.MaxUint32)
	d.Metric = uint32(n)
	return err
}

func readGateways(n *yamlfile.Node) (map[string][]netip.Addr, error) {
	entries, err := n.Entries()
	if err != nil {
		return nil, err
	}
	gateways := map[string][]netip.Addr{}
	for _, e := range entries {
		for _, item := range e.Value.OneOrMore() {
			text, err := item.Text()
			if err != nil {
				return nil, err
			}
			a, err := netip.ParseAddr(strings.TrimSpace(text))
			if err != nil || a.Zone() != "" || a.Is4In6() || !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
				return nil, item.Errorf("%q is not the address of a gateway", text).WithFix("write one such as 10.0.0.1 or fe80::1")
			}
			gateways[e.Name] = append(gateways[e.Name], a)
		}
	}
	return gateways, nil
}
