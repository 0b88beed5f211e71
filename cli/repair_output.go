package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/internal/matchyaml"
)

type repairJSON struct {
	// Possible is null if that is undecided.
	Possible *bool              `json:"possible"`
	Verdict  string             `json:"verdict"`
	Cost     int                `json:"cost"`
	Minimal  bool               `json:"minimal"`
	Reason   string             `json:"reason,omitempty"`
	Conflict []string           `json:"conflict"`
	Changes  []repairChangeJSON `json:"changes"`
	Edges    []repairEdgeJSON   `json:"edges"`
	File     string             `json:"file,omitempty"`
}

type repairChangeJSON struct {
	Op       string            `json:"op"`
	Device   string            `json:"device"`
	Table    string            `json:"table"`
	Priority int32             `json:"priority"`
	Match    map[string]string `json:"match"`
	In       []string          `json:"in_ports,omitempty"`
	Action   string            `json:"action"`
	// Weights is set for a choice between ports that is not even.
	Weights []uint32 `json:"weights,omitempty"`
}

type repairEdgeJSON struct {
	Op   string `json:"op"`
	From string `json:"from"`
	Port string `json:"port"`
	// To is empty for a port with no link.
	To      []string `json:"to"`
	In      []string `json:"in_ports,omitempty"`
	Packets []string `json:"packets"`
}

var repairOps = map[network.Op]string{network.Insert: "insert", network.Modify: "modify", network.Delete: "delete"}

func describeRepair(t *network.Topology, r repair.Result, file string) repairJSON {
	described := repairJSON{
		Verdict: r.Verdict.String(), Cost: r.Cost(), Minimal: r.Minimal, Reason: r.Reason, Conflict: nonNil(r.Conflict),
		Changes: []repairChangeJSON{}, Edges: []repairEdgeJSON{}, File: file,
	}
	if r.Verdict != repair.Undecided {
		described.Possible = new(r.Verdict == repair.Possible)
	}
	for _, c := range r.Changes {
		table := t.Table(c.Rule.Table)
		change := repairChangeJSON{
			Op: repairOps[c.Op], Device: t.Node(table.Device).Name, Table: table.Name, Priority: c.Rule.Priority,
			Match: map[string]string{}, In: repairPortNames(t, c.Rule.In), Action: t.DescribeAction(c.Rule.Action),
			Weights: unevenWeights(c.Rule.Action),
		}
		for _, e := range matchyaml.Entries(t.Fields, c.Rule.Match) {
			change.Match[e.Field] = e.Text
		}
		described.Changes = append(described.Changes, change)
	}
	for _, e := range r.Edges {
		described.Edges = append(described.Edges, describeRepairEdge(t, e))
	}
	return described
}

func describeRepairEdge(t *network.Topology, e repair.Edge) repairEdgeJSON {
	edge := repairEdgeJSON{Op: "remove", From: t.Node(e.From).Name, Port: t.Port(e.Port).Name, To: []string{}, In: repairPortNames(t, e.In)}
	if e.Added {
		edge.Op = "add"
	}
	for _, peer := range t.Port(e.Port).Peers {
		edge.To = append(edge.To, t.Node(t.Port(peer).Node).Name)
	}
	for _, m := range e.Packets {
		edge.Packets = append(edge.Packets, t.Fields.FormatMatch(m))
	}
	return edge
}

func unevenWeights(a *network.Action) []uint32 {
	var weights []uint32
	for _, b := range a.Branches {
		weights = append(weights, max(b.Weight, 1))
	}
	if len(weights) == 0 || slices.Min(weights) == slices.Max(weights) {
		return nil
	}
	return weights
}

// summarisePackets keeps the many matches that it takes to say "not IP" out of sight.
func summarisePackets(t *network.Topology, matches []packet.Match) string {
	var texts []string
	for _, m := range matches {
		if m.Dst.IsValid() || !slices.ContainsFunc(matches, func(m packet.Match) bool { return m.Dst.IsValid() }) {
			texts = append(texts, t.Fields.FormatMatch(m))
		}
	}
	if len(texts) < len(matches) {
		texts = append(texts, "packets that are not IP")
	}
	return someOf(texts)
}

func repairPortNames(t *network.Topology, ports []network.Port) []string {
	var names []string
	for _, p := range ports {
		names = append(names, t.Port(p).Name)
	}
	return names
}

func printRepair(cmd *cobra.Command, t *network.Topology, r repair.Result, file string, limit uint) {
	switch {
	case r.Verdict != repair.Possible:
		printf(cmd, "%s: %s\n", r.Verdict.String(), r.Reason)
		return
	case len(r.Changes) == 0:
		printf(cmd, "every policy holds: there is nothing to repair\n")
	case r.Minimal:
		printf(cmd, "possible: %s, which is the fewest, in %s\n", counted(r.Cost(), "edge"), counted(len(r.Changes), "change"))
	default:
		printf(cmd, "possible: %s in %s\nfewer may do: %s\n", counted(r.Cost(), "edge"), counted(len(r.Changes), "change"), r.Reason)
	}
	if len(r.Edges) > 0 {
		printf(cmd, "\n")
	}
	for _, e := range shown(r.Edges, limit) {
		edge := describeRepairEdge(t, e)
		way := edge.From + " -> " + strings.Join(edge.To, ", ")
		if e.Port == network.NoPort {
			way += "drop"
		} else if len(edge.To) == 0 {
			way += "port " + edge.Port
		}
		if len(e.In) > 0 {
			way += " from port " + strings.Join(edge.In, "|")
		}
		printf(cmd, "  %-6s  %s  for %s\n", edge.Op, way, summarisePackets(t, e.Packets))
	}
	printOmitted(cmd, len(r.Edges)-len(shown(r.Edges, limit)))
	if len(r.Changes) > 0 {
		printf(cmd, "\n")
	}
	for _, c := range shown(r.Changes, limit) {
		table := t.Table(c.Rule.Table)
		where := t.Node(table.Device).Name
		if len(t.Node(table.Device).Tables) > 1 {
			where += " " + table.Name
		}
		rule := t.DescribeRule(c.Rule)
		if weights := unevenWeights(c.Rule.Action); weights != nil {
			rule += fmt.Sprint(" with the weights ", weights)
		}
		printf(cmd, "  %s  %s: %s\n", repairOps[c.Op], where, rule)
	}
	printOmitted(cmd, len(r.Changes)-len(shown(r.Changes, limit)))
	if file != "" {
		printf(cmd, "\nwrote %s\n", file)
	}
}
