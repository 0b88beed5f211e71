package cli

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// packetJSON maps fields to values, written as --packet takes them. Fields that are zero are left out.
type packetJSON map[string]string

func describePacket(fields *packet.Fields, p packet.Packet) packetJSON {
	described := packetJSON{}
	if len(p) > 0 {
		for _, e := range fields.DescribePacket(p) {
			described[e.Field] = e.Text
		}
	}
	return described
}

type stepJSON struct {
	Table string `json:"table"`
	// Rule is null where no rule matched.
	Rule *string `json:"rule"`
}

type hopJSON struct {
	Node  string     `json:"node"`
	In    string     `json:"in,omitempty"`
	Out   string     `json:"out,omitempty"`
	Rules []stepJSON `json:"rules"`
	// Rewrites holds the fields that differ when the packet enters the next node.
	Rewrites packetJSON `json:"rewrites,omitempty"`
}

type pathJSON struct {
	Fate   flow.Fate `json:"fate"`
	Reason string    `json:"reason"`
	Path   []string  `json:"path"`
	Hops   []hopJSON `json:"hops"`
}

func describePaths(t *network.Topology, paths []flow.Path) []pathJSON {
	described := make([]pathJSON, len(paths))
	for i, path := range paths {
		described[i] = pathJSON{path.Fate, path.Reason, path.Names(), describeHops(t, path)}
	}
	return described
}

func describeHops(t *network.Topology, path flow.Path) []hopJSON {
	hops := make([]hopJSON, len(path.Hops))
	for i, hop := range path.Hops {
		described := hopJSON{Node: hop.Name, Rules: []stepJSON{}, Rewrites: packetJSON{}}
		if !t.Node(hop.Node).Host {
			described.In, described.Out = t.Port(hop.In).Name, t.Port(hop.Out).Name
		}
		for _, step := range hop.Steps {
			s := stepJSON{Table: t.Table(step.Table).Name}
			if step.Rule != nil {
				s.Rule = &step.Text
			}
			described.Rules = append(described.Rules, s)
		}
		for _, r := range rewrites(t.Fields, path, i) {
			described.Rewrites[r.field] = r.to
		}
		hops[i] = described
	}
	return hops
}

type rewrite struct{ field, from, to string }

func rewrites(fields *packet.Fields, path flow.Path, hop int) []rewrite {
	if hop+1 >= len(path.Hops) {
		return nil
	}
	before, after := path.Hops[hop].Packet, path.Hops[hop+1].Packet
	var changed []rewrite
	for f := range packet.Field(fields.Len()) {
		if before.Get(f) != after.Get(f) {
			changed = append(changed, rewrite{
				fields.Spec(f).Name, fields.FormatValue(f, before.Get(f), before.Family()), fields.FormatValue(f, after.Get(f), after.Family()),
			})
		}
	}
	return changed
}

// route writes a path's names on one line, without the middle of a long one.
func route(path flow.Path) string {
	names := path.Names()
	if len(names) > maxHops {
		names = slices.Concat(names[:maxHops/2], []string{"(" + thousands(len(names)-maxHops) + " more)"}, names[len(names)-maxHops/2:])
	}
	return strings.Join(names, " -> ")
}

// printHops prints each hop with its ports, its rules and what they rewrote. Unless all is set, a long path is cut.
func printHops(cmd *cobra.Command, t *network.Topology, indent string, path flow.Path, all bool) {
	var rows [][3]string
	for i := range path.Hops {
		switch left := len(path.Hops) - i; {
		case all || i < maxHops/2 || left <= maxHops/2:
			rows = append(rows, hopRows(t, path, i)...)
		case i == maxHops/2:
			rows = append(rows, [3]string{"...", "", counted(len(path.Hops)-maxHops, "more hop")})
		}
	}
	var widths [2]int
	for _, row := range rows {
		for i := range widths {
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
	}
	for _, row := range rows {
		line := indent
		for i, width := range widths {
			if width > 0 {
				line += row[i] + strings.Repeat(" ", width-utf8.RuneCountInString(row[i])+2)
			}
		}
		printf(cmd, "%s\n", strings.TrimRight(line+row[2], " "))
	}
}

func hopRows(t *network.Topology, path flow.Path, i int) [][3]string {
	hop := path.Hops[i]
	node := t.Node(hop.Node)
	var ports, lines []string
	if hop.In != network.NoPort && !node.Host {
		ports = append(ports, "in "+t.Port(hop.In).Name)
	}
	if hop.Out != network.NoPort && !node.Host {
		ports = append(ports, "out "+t.Port(hop.Out).Name)
	}
	for _, step := range hop.Steps {
		line := step.Text
		if len(node.Tables) > 1 {
			line = t.Table(step.Table).Name + ": " + line
		}
		lines = append(lines, line)
	}
	for _, r := range rewrites(t.Fields, path, i) {
		lines = append(lines, "rewrites "+r.field+" from "+r.from+" to "+r.to)
	}
	if len(lines) == 0 {
		lines = []string{""}
		if path.Fate == flow.Looped && i == len(path.Hops)-1 {
			lines[0] = "(again)"
		}
	}
	rows := make([][3]string, len(lines))
	rows[0] = [3]string{hop.Name, strings.Join(ports, ", ")}
	for j, line := range lines {
		rows[j][2] = line
	}
	return rows
}
