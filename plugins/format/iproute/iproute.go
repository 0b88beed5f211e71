// Package iproute reads the output of Linux's `ip -json route`, with that of `ip -json address`, `rule` and
// `nexthop` where it is given. Importing it registers the format "ip-route".
package iproute

import (
	"bytes"
	"cmp"
	"regexp"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "ip-route", Detect: detect, Read: read}) }

var (
	namer = sniff.NewNamer(`(?:ip|routes?|rules?|addr(?:ess(?:es)?)?|links?|nexthops?|neigh|fib|inet)(?:[-_.]?[46])?|(?:ip)?v[46]|json|show|table|all|main`)
	// plainText matches what ip prints without -json.
	plainText = regexp.MustCompile(`^\s*(default|[0-9a-f.:]+(/\d+)?) (via \S+ )?dev \S+`)
)

func detect(files *format.Files) bool {
	return sniff.Any(files, func(head []byte) bool { return sniff.IPJSON.Match(head) || plainText.Match(head) })
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	found, err := gather(files)
	if err != nil {
		return nil, err
	}
	var routers []*router
	var nodes []*routed.Router
	for _, d := range found.dumps {
		r, err := newRouter(d)
		if err != nil {
			return nil, err
		}
		routers, nodes = append(routers, r), append(nodes, &r.Router)
	}
	var cables [][2]routed.End
	if found.topology != "" {
		if nodes, cables, err = wire(files, found.topology, nodes); err != nil {
			return nil, err
		}
	}
	b, err := routed.NewBuilder(nodes)
	if err != nil {
		return nil, err
	}
	for _, cable := range cables {
		b.Cable(cable[0], cable[1])
	}
	for _, r := range routers {
		if !r.Host && r.Missing == "" {
			r.addRoutes(b)
		}
	}
	var partial []string
	for _, r := range routers {
		if r.Host {
			continue
		}
		if err := r.addRules(b); err != nil {
			return nil, err
		}
		if !r.allTables && r.Missing == "" {
			partial = append(partial, r.Name)
		}
	}
	if len(partial) > 0 {
		b.Notes = append(b.Notes, "The routes of "+sniff.List(partial)+" were not listed with `table all`, so other tables and VRFs are not modelled.")
	}
	if len(found.unread) > 0 {
		b.Notes = append(b.Notes, "These files were not read: "+sniff.List(found.unread)+".")
	}
	return b.Finish(), nil
}

// folder is the input, sorted by what each file is.
type folder struct {
	dumps    []*dump
	topology string
	unread   []string
}

func gather(files *format.Files) (*folder, error) {
	f := &folder{}
	byName := map[string]*dump{}
	_, single := files.Single()
	for _, name := range files.Names() {
		if !single && sniff.Irrelevant(name) {
			continue
		}
		at := files.Pos(name, 0)
		isJSON := single || sniff.Extension(name) == ".json"
		text, err := files.Read(name)
		start := bytes.TrimSpace(text)
		switch {
		case err != nil:
			return nil, err
		case plainText.Match(start):
			return nil, files.Pos(name, 1).Errorf("this is the output of `ip route` as text").WithFix("save the output of `ip -json route show table all`")
		case !single && isTopology(name, start):
			if f.topology != "" {
				return nil, at.Errorf("%s is a topology too", f.topology).WithFix("keep one of them")
			}
			f.topology = name
			continue
		case isJSON && len(start) == 0:
			return nil, at.Errorf("the file is empty").WithFix("save the output of ip again; a router without routes has []")
		case !isJSON && !startsList.Match(start) && !sniff.Mentions(start, `"dst"`), !single && isPolicy.Match(start):
			f.unread = append(f.unread, name)
			continue
		}
		router := cmp.Or(namer.Router(name), "router")
		d, seen := byName[strings.ToLower(router)]
		if !seen {
			d = &dump{name: router, pos: at}
		}
		used, err := d.parse(at.File, text)
		switch {
		case err != nil:
			return nil, err
		case !used:
			f.unread = append(f.unread, name)
		case !seen:
			byName[strings.ToLower(router)], f.dumps = d, append(f.dumps, d)
		}
	}
	if len(f.dumps) == 0 {
		return nil, textfile.Pos{File: files.Path()}.Errorf("there are no routes in it").WithFix("save the output of `ip -json route show table all`")
	}
	return f, nil
}

var (
	startsList = regexp.MustCompile(`^\[\s*[{\]]`)
	isPolicy   = regexp.MustCompile(`(?i)"policies"\s*:`)
	hasLinks   = regexp.MustCompile(`(?im)(^|[{,])\s*"?(links|topology)"?\s*:|^\s*graph\s*\[`)
)

func isTopology(name string, text []byte) bool {
	switch sniff.Extension(name) {
	case ".yaml", ".yml", ".json", ".gml":
		return !startsList.Match(text) && hasLinks.Match(text)
	}
	return false
}
