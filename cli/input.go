package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// networkFlags say how to read a NETWORK argument.
type networkFlags struct {
	format.Options
	noHairpin bool
	// loaded is the document that was read last.
	loaded *format.Document
}

func addNetworkFlags(cmd *cobra.Command) *networkFlags {
	f := &networkFlags{}
	cmd.Flags().BoolVar(&f.noHairpin, "no-hairpin", false, "a packet never leaves by the port it came in on")
	cmd.Flags().StringVar(&f.Format, "format", "", "read networks in the format `NAME` (default: by content): "+strings.Join(format.Names(), ", "))
	return f
}

// load reads a network, and prints its notes.
func (f *networkFlags) load(cmd *cobra.Command, path string) (*format.Document, error) {
	reading := startProgress(cmd, "reading "+textfile.Printable(path))
	doc, err := format.Load(path, f.Options)
	reading.stop()
	if err != nil {
		return nil, err
	}
	f.loaded = doc
	doc.NoHairpin = doc.NoHairpin || f.noHairpin
	for _, text := range shown(doc.Notes, maxShown) {
		note(cmd, "%s", text)
	}
	if len(doc.Notes) > maxShown {
		note(cmd, "and %s more like these", thousands(len(doc.Notes)-maxShown))
	}
	return doc, nil
}

func nodeNames(t *network.Topology) []string {
	names := make([]string, t.Nodes())
	for i := range names {
		names[i] = t.Node(network.Node(i)).Name
	}
	return names
}

// findPlace reads the NODE or NODE:PORT that a flag gives.
func findPlace(t *network.Topology, flag, text string) (network.Node, network.Port, error) {
	if node, ok := t.FindNode(text); ok {
		return node, network.NoPort, nil
	}
	name, port, _ := strings.Cut(text, ":")
	node, ok := t.FindNode(name)
	if !ok {
		return 0, 0, textfile.Pos{File: flag}.Unknown("device or host", name, nodeNames(t))
	}
	if in, ok := t.FindPort(node, port); ok {
		return node, in, nil
	}
	var ports []string
	for _, p := range t.Node(node).Ports {
		ports = append(ports, t.Port(p).Name)
	}
	return 0, 0, textfile.Pos{File: flag}.Unknown("port", port, ports)
}
