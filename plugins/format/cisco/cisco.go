// Package cisco reads the output of Cisco IOS's `show ip cef`, with the running configuration where it is given.
// Importing it registers the format "cisco".
package cisco

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "cisco", Detect: detect, Read: read}) }

var (
	namer = sniff.NewNamer(`show|sh|ip|ipv[46]|cef|fib|routes?|run(?:ning)?|startup|config|confg|cfg`)
	// Next hops are followed by address, so the tables of layer 2 are not needed.
	layer2File = regexp.MustCompile(`(?i)(^|[-_./])(arp|mac([-_]address)?|spanning[-_]tree)([-_]table)?\.\w+$`)
	tableFile  = regexp.MustCompile(`(?i)(^|[-_./])(routes?|cef|fib|config)(\.\w+)?$`)

	isCEF     = regexp.MustCompile(`(?im)^\s*(prefix[ \t]+next hop\b|[0-9a-f.:]+/\d+\s+(receive|attached|no route)\b)`)
	isRIB     = regexp.MustCompile(`(?m)^Gateway of last resort `)
	isConfig  = regexp.MustCompile(`(?im)^\s*interface[ \t]+[a-z-]+ ?\d\S*( \S*point\S*)?[ \t]*$`)
	prompt    = regexp.MustCompile(`^(?:RP/\S+:)?([A-Za-z][\w.-]*)[#>]\s*(.*)$`)
	pagerMark = regexp.MustCompile(`^ ?--More-- ?(\x08+ *\x08+)?`)
)

func detect(files *format.Files) bool {
	return sniff.Any(files, func(head []byte) bool {
		return sniff.Mentions(head, "receive", "attached", "next hop", "last resort") && (isCEF.Match(head) || isRIB.Match(head))
	})
}

// section is the output of one command.
type section struct {
	pos           textfile.Pos
	host, command string
	lines         []string
}

func (s *section) at(i int) textfile.Pos { return textfile.Pos{File: s.pos.File, Line: s.pos.Line + i} }

// sections cuts a terminal's log at its prompts.
func sections(file string, text []byte) []*section {
	all := []*section{{pos: textfile.Pos{File: file, Line: 1}}}
	for i, line := range strings.Split(string(text), "\n") {
		if strings.Contains(line, "--More--") {
			line = pagerMark.ReplaceAllString(line, "")
		}
		if strings.ContainsAny(line, "#>") {
			if found := prompt.FindStringSubmatch(strings.TrimSpace(line)); found != nil {
				all = append(all, &section{pos: textfile.Pos{File: file, Line: i + 2}, host: found[1], command: strings.ToLower(found[2])})
				continue
			}
		}
		last := all[len(all)-1]
		last.lines = append(last.lines, line)
	}
	return all
}

type reader struct {
	routers []*router
	byName  map[string]*router
	// rib is set if some file has a routing table, which is no use without the forwarding table.
	rib    *textfile.Error
	unread []string
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	rd := &reader{byName: map[string]*router{}}
	_, single := files.Single()
	for _, name := range files.Names() {
		if !single && (sniff.Irrelevant(name) || layer2File.MatchString(name)) {
			continue
		}
		if err := rd.readFile(files, name); err != nil {
			return nil, err
		}
	}
	var nodes []*routed.Router
	tables := 0
	for _, r := range rd.routers {
		r.prepare()
		nodes, tables = append(nodes, &r.Router), tables+len(r.routes)
	}
	if tables == 0 {
		return nil, cmp.Or(rd.rib, textfile.Pos{File: files.Path()}.Errorf("there are no routes in it")).WithFix("save the output of `show ip cef`")
	}
	b, err := routed.NewBuilder(nodes)
	if err != nil {
		return nil, err
	}
	addRules(b, rd.routers)
	if len(rd.unread) > 0 {
		b.Notes = append(b.Notes, "These files were not read: "+sniff.List(rd.unread)+".")
	}
	return b.Finish(), nil
}

func (rd *reader) readFile(files *format.Files, name string) error {
	text, err := files.Read(name)
	if err != nil {
		return err
	}
	all := sections(files.Pos(name, 0).File, sniff.Plain(text))
	// In a folder, files are paired by their names, unless one holds the output of several routers.
	_, byPrompt := files.Single()
	byPrompt = byPrompt || slices.ContainsFunc(all[1:], func(s *section) bool { return s.host != all[1].host })
	used := false
	for _, s := range all {
		body := strings.Join(s.lines, "\n")
		owner := cmp.Or(namer.Router(name), "router")
		if byPrompt {
			owner = cmp.Or(s.host, all[len(all)-1].host, owner)
		}
		switch {
		case isRIB.MatchString(body):
			rd.rib = s.pos.Errorf("this is the output of `show ip route`, which does not say how packets are forwarded")
			rd.router(owner, s.pos)
		case isConfig.MatchString(body):
			r := rd.router(owner, s.pos)
			if r.config != nil {
				return s.pos.Errorf("%s has a configuration already, in %s", r.Name, r.config.pos).WithFix("keep one of them")
			}
			r.config = readConfig(s)
		case !isCEF.MatchString(body) && !strings.HasSuffix(s.command, " cef"):
			continue
		case strings.Contains(s.command, " vrf ") || strings.Contains(s.command, "|"):
			return s.at(-1).Errorf("this is not the router's whole global table").WithFix("save the output of plain `show ip cef`")
		default:
			if err := rd.router(owner, s.pos).readCEF(s); err != nil {
				return err
			}
		}
		used = true
	}
	if !used && tableFile.MatchString(name) {
		return files.Pos(name, 0).Errorf("this is neither a forwarding table nor a configuration").WithFix("save the output of `show ip cef` or `show running-config`")
	}
	if !used {
		rd.unread = append(rd.unread, name)
	}
	return nil
}

func (rd *reader) router(name string, at textfile.Pos) *router {
	r := rd.byName[strings.ToLower(name)]
	if r == nil {
		r = newRouter(name, at)
		rd.byName[strings.ToLower(name)], rd.routers = r, append(rd.routers, r)
	}
	return r
}
