// Package junos reads the output of Juniper's `show route forwarding-table`, with that of
// `show interfaces | display xml` where it is given. Importing it registers the format "junos".
package junos

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "junos", Detect: detect, Read: read}) }

var (
	namer = sniff.NewNamer(`show|routes?|forwarding|table|default|fib|interfaces?|inet6?`)

	isTable = regexp.MustCompile(`(?im)^\s*routing table: `)
	// isOtherOutput matches the routing table, and the forwarding table as XML.
	isOtherOutput = regexp.MustCompile(`(?m)^inet6?\.0: \d+ destinations|<forwarding-table-information`)
	tableFile     = regexp.MustCompile(`(?i)route|forwarding|fib`)
)

func detect(files *format.Files) bool {
	return sniff.Any(files, func(head []byte) bool {
		return sniff.Mentions(head, "routing table: ", " destinations", "<forwarding-table") && (isTable.Match(head) || isOtherOutput.Match(head))
	})
}

type router struct {
	routed.Router
	routes routeSet
	// switchesLabels is set if its MPLS table forwards anything.
	switchesLabels bool
	tunnelEnds     []packet.Match
	// doubts says, by interface, why packets that come in there may go anywhere, and leaving why those that go out may not.
	doubts, leaving map[string]string
	// instances holds the routes of its other routing instances, and the interfaces in them.
	instances map[string]*instance
}

type instance struct {
	routes     routeSet
	interfaces []string
}

type reader struct {
	routers []*router
	byName  map[string]*router
	// tables holds where each table of each router began.
	tables map[[2]string]textfile.Pos
}

func (rd *reader) router(name string, at textfile.Pos) *router {
	r := rd.byName[strings.ToLower(name)]
	if r == nil {
		r = &router{Router: routed.Router{Name: name, Pos: at}, doubts: map[string]string{}, leaving: map[string]string{}, instances: map[string]*instance{}}
		rd.byName[strings.ToLower(name)], rd.routers = r, append(rd.routers, r)
	}
	return r
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	rd := &reader{byName: map[string]*router{}, tables: map[[2]string]textfile.Pos{}}
	_, single := files.Single()
	var unread []string
	for _, name := range files.Names() {
		if !single && sniff.Irrelevant(name) {
			continue
		}
		text, err := files.Read(name)
		if err != nil {
			return nil, err
		}
		at, owner := files.Pos(name, 0), cmp.Or(namer.Router(name), "router")
		switch text = sniff.Plain(text); {
		case isTable.Match(text):
			err = rd.readTables(at.File, text, owner, single)
		case sniff.Mentions(text, "<interface-information"):
			err = rd.readInterfaces(at.File, text, owner)
		case single || isOtherOutput.Match(text) || tableFile.MatchString(name):
			err = at.Errorf("this is not a forwarding table as text").WithFix("save the output of `show route forwarding-table | no-more`")
		default:
			unread = append(unread, name)
		}
		if err != nil {
			return nil, err
		}
	}
	b, err := rd.build()
	if err != nil {
		return nil, err
	}
	if len(unread) > 0 {
		b.Notes = append(b.Notes, "These files were not read: "+sniff.List(unread)+".")
	}
	b.Notes = append(b.Notes, "Firewall filters are not in a forwarding table, and are not applied.")
	return b.Finish(), nil
}

func (rd *reader) build() (*routed.Builder, error) {
	var nodes []*routed.Router
	for _, r := range rd.routers {
		if len(r.routes.list) == 0 {
			r.Missing = "its forwarding table is not given"
		}
		nodes = append(nodes, &r.Router)
	}
	if !slices.ContainsFunc(nodes, func(r *routed.Router) bool { return r.Missing == "" }) {
		return nil, errors.New("there is no IPv4 or IPv6 route of the default instance")
	}
	b, err := routed.NewBuilder(nodes)
	if err != nil {
		return nil, err
	}
	routers := slices.DeleteFunc(rd.routers, func(r *router) bool { return r.Missing != "" })
	for _, r := range routers {
		b.Leave = func(at routed.End, output *network.Action) *network.Action {
			if doubt := r.leaving[at.Interface]; doubt != "" {
				return routed.Unknown("%s", doubt)
			}
			return output
		}
		b.AddRoutes(&r.Router, b.TableOf(&r.Router, network.DefaultTable), r.routes.list)
	}
	// Only now does every port exist.
	for _, r := range routers {
		r.addDoubts(b)
	}
	return b, nil
}

func (r *router) addDoubts(b *routed.Builder) {
	like := network.Rule{Table: b.TableOf(&r.Router, network.DefaultTable), Priority: math.MaxInt32}
	for i, name := range slices.Sorted(maps.Keys(r.instances)) {
		other := r.instances[name]
		for _, iface := range other.interfaces {
			r.doubts[iface] = iface + " is in the routing instance " + name + ", which is not modelled"
		}
		// An instance without interfaces is reached by a filter, which may select any packet.
		for _, route := range other.routes.list {
			if len(other.interfaces) == 0 {
				rule := like
				rule.Tag, rule.Match.Dst, rule.Action = uint32(i), route.Prefix, routed.Unknown("the routing instance %s also has a route for it", name)
				b.Rules = append(b.Rules, rule)
			}
		}
	}
	for _, iface := range slices.Sorted(maps.Keys(r.doubts)) {
		rule := like
		rule.In, rule.Action = b.Ports(routed.End{Router: &r.Router, Interface: iface}), routed.Unknown("%s", r.doubts[iface])
		b.Rules = append(b.Rules, rule)
	}
	for i, m := range r.tunnelEnds {
		rule := like
		rule.Priority--
		rule.Tag, rule.Match, rule.Action = uint32(i), m, routed.Unknown("the packet may end a tunnel here")
		b.Rules = append(b.Rules, rule)
	}
	if r.switchesLabels {
		const mpls = 0x8847
		like.Match, like.Action = like.Match.And(packet.Exact(packet.EthType, packet.Uint(mpls))), routed.Unknown("its MPLS table is not modelled")
		b.Rules = append(b.Rules, like)
	}
}
