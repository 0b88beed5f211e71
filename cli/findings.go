package cli

import (
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
)

type findingJSON struct {
	Policy       string         `json:"policy"`
	Kind         verify.Kind    `json:"kind"`
	Reason       string         `json:"reason"`
	Sources      []string       `json:"sources"`
	Target       string         `json:"target,omitempty"`
	Destinations []netip.Prefix `json:"destinations"`
	Approximate  bool           `json:"approximate,omitempty"`
	Packet       packetJSON     `json:"packet"`
	Path         []string       `json:"path"`
	Hops         []hopJSON      `json:"hops"`
	// FailedLinks is set for a finding that needs these links to be down.
	FailedLinks [][2]string `json:"failed_links,omitempty"`
}

// describeFindings returns findings as --json prints them, and never nil.
func describeFindings(t *network.Topology, findings []verify.Finding) []findingJSON {
	described := make([]findingJSON, len(findings))
	for i, f := range findings {
		described[i] = findingJSON{
			Policy: f.Policy, Kind: f.Kind, Reason: f.Reason, Sources: nonNil(f.Sources), Target: f.Target,
			Destinations: nonNil(f.Destinations), Approximate: f.Approximate,
			Packet: describePacket(t.Fields, f.Packet), Path: f.Path.Names(), Hops: describeHops(t, f.Path),
		}
	}
	return described
}

// printFindings prints findings with their witnesses, each after an empty line. A limit of 0 shows all.
func printFindings(cmd *cobra.Command, t *network.Topology, findings []verify.Finding, limit uint) {
	chosen := fairShare(findings, limit)
	for _, f := range chosen {
		printf(cmd, "\n")
		printFinding(cmd, t, "", f, limit == 0)
	}
	printOmitted(cmd, len(findings)-len(chosen))
}

// fairShare picks findings from each policy in turn, so that one policy's flood does not hide another's.
func fairShare(findings []verify.Finding, limit uint) []verify.Finding {
	left := len(shown(findings, limit))
	if left == len(findings) {
		return findings
	}
	picked := make([]bool, len(findings))
	for left > 0 {
		served := map[string]bool{}
		for i, f := range findings {
			if left > 0 && !picked[i] && !served[f.Policy] {
				picked[i], served[f.Policy] = true, true
				left--
			}
		}
	}
	var chosen []verify.Finding
	for i, f := range findings {
		if picked[i] {
			chosen = append(chosen, f)
		}
	}
	return chosen
}

func printFinding(cmd *cobra.Command, t *network.Topology, indent string, f verify.Finding, allHops bool) {
	printf(cmd, "%s%s (%s): %s\n", indent, f.Policy, string(f.Kind), f.Reason)
	detail := func(label, text string) {
		if text != "" {
			printf(cmd, "%s  %-13s %s\n", indent, label, text)
		}
	}
	detail("from", someOf(f.Sources))
	detail("to", f.Target)
	detail("destinations", describeDestinations(f.Destinations, f.Approximate))
	if len(f.Packet) > 0 {
		detail("packet", t.Fields.FormatPacket(f.Packet))
	}
	detail("path", route(f.Path))
	printHops(cmd, t, indent+"    ", f.Path, allHops)
}

func describeDestinations(prefixes []netip.Prefix, approximate bool) string {
	if approximate {
		return "some of " + someOf(prefixes)
	}
	return someOf(prefixes)
}
