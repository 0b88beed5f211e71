package formattest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/plugins/format"
)

// Network is a loaded network that tests can put questions to.
type Network struct {
	*format.Document
	tb       testing.TB
	verifier *verify.Verifier
}

// Verifier returns a verifier that holds the network.
func (n *Network) Verifier() *verify.Verifier {
	n.tb.Helper()
	if n.verifier == nil {
		n.verifier = verify.New(n.Topology)
		if err := n.verifier.Load(n.Rules); err != nil {
			n.tb.Fatal(err)
		}
	}
	return n.verifier
}

// Size counts what the network has. A link in both directions counts once.
func (n *Network) Size() string {
	hosts, links := 0, 0
	for node := range network.Node(n.Nodes()) {
		if n.Node(node).Host {
			hosts++
		}
		for _, p := range n.Node(node).Ports {
			for _, peer := range n.Port(p).Peers {
				if p <= peer || !slices.Contains(n.Port(peer).Peers, p) {
					links++
				}
			}
		}
	}
	return fmt.Sprintf("%d devices, %d hosts, %d links, %d rules", n.Nodes()-hosts, hosts, links, len(n.Rules))
}

// HasSize checks [Network.Size].
func (n *Network) HasSize(want string) {
	n.tb.Helper()
	if got := n.Size(); got != want {
		n.tb.Errorf("got %s, want %s", got, want)
	}
}

// Trace follows a packet from a node, or from "node:port".
func (n *Network) Trace(from, header string) flow.Trace {
	n.tb.Helper()
	name, port, hasPort := strings.Cut(from, ":")
	node, ok := n.FindNode(name)
	in := network.NoPort
	if ok && hasPort {
		in, ok = n.FindPort(node, port)
	}
	p, err := n.Fields.ParsePacket(header)
	if !ok || err != nil {
		n.tb.Fatalf("cannot send %s from %s: %v", header, from, err)
	}
	return n.Verifier().Trace(node, in, p)
}

// Sends checks all the paths of a packet. Each is its nodes, each with the port that it sends to, and its fate:
// "h1 s1:2 h2 delivered". An undecided one may be followed by a part of the reason.
func (n *Network) Sends(from, header string, want ...string) {
	n.tb.Helper()
	var got []string
	for _, path := range n.Trace(from, header).Paths {
		text := n.describe(path)
		for _, w := range want {
			if reason, ok := strings.CutPrefix(w, text+": "); ok && strings.Contains(path.Reason, reason) {
				text = w
			}
		}
		got = append(got, text)
	}
	slices.Sort(got)
	if got = slices.Compact(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		n.tb.Errorf("%s from %s: got %q, want %q", header, from, got, want)
	}
}

func (n *Network) describe(path flow.Path) string {
	var words []string
	for _, hop := range path.Hops {
		if hop.Out == network.NoPort {
			words = append(words, hop.Name)
		} else {
			words = append(words, n.PortName(hop.Out))
		}
	}
	return strings.Join(append(words, string(path.Fate)), " ")
}

// Converted returns the network in Interlock's own format.
func (n *Network) Converted() string {
	n.tb.Helper()
	var out strings.Builder
	if err := format.Write(&out, n.Document, format.YAML); err != nil {
		n.tb.Fatal(err)
	}
	return out.String()
}

// SurvivesConversion writes the network and reads it back. A packet for each of many rules must go the same way in both.
func (n *Network) SurvivesConversion() {
	n.tb.Helper()
	const samples = 300
	text := n.Converted()
	doc, err := format.Parse("converted.yaml", []byte(text), format.Options{})
	if err != nil {
		n.tb.Fatalf("%v in\n%.3000s", err, text)
	}
	back := &Network{Document: doc, tb: n.tb}
	back.HasSize(n.Size())
	for i := 0; i < len(n.Rules); i += 1 + len(n.Rules)/samples {
		rule := n.Rules[i]
		device := n.Node(n.Table(rule.Table).Device)
		header := make(packet.Packet, n.Fields.Len())
		for _, term := range rule.Match.AllTerms() {
			header[term.Field] = header[term.Field].Or(term.Value).Or(term.Min)
		}
		in := ""
		if ports := append(slices.Clone(rule.In), device.Ports...); len(ports) > 0 {
			in = n.Port(ports[0]).Name
		}
		written := n.Fields.DescribePacket(header)
		if before, after := n.behaviour(device.Name, in, written), back.behaviour(device.Name, in, written); before != after {
			n.tb.Fatalf("%v from %s:%s went\n%s\nand after conversion\n%s", written, device.Name, in, before, after)
		}
	}
}

// behaviour describes every step that a packet can take, by names alone.
func (n *Network) behaviour(device, port string, header []packet.Entry) string {
	node, _ := n.FindNode(device)
	in, _ := n.FindPort(node, port)
	var fields []string
	for _, entry := range header {
		fields = append(fields, entry.Field+"="+entry.Text)
	}
	p, err := n.Fields.ParsePacket(strings.Join(fields, ","))
	if err != nil {
		return err.Error()
	}
	g := flow.NewGraph(n.Verifier().After(), p)
	var steps []string
	for v := range g.Reachable(g.Start(node, in)) {
		for leaf := range g.Next(v).Leaves() {
			step := fmt.Sprintln(n.Node(v.Node).Name, n.Fields.FormatPacket(v.Packet), leaf.Weight, leaf.Fate, leaf.Reason)
			for _, p := range []network.Port{leaf.Out, leaf.In} {
				if p != network.NoPort {
					step += n.PortName(p) + " "
				}
			}
			steps = append(steps, step)
		}
	}
	slices.Sort(steps)
	return strings.Join(steps, "\n")
}
