package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/textfile"
)

func init() { register(newTraceCommand) }

type traceJSON struct {
	From      string      `json:"from"`
	Packet    packetJSON  `json:"packet"`
	Fates     []flow.Fate `json:"fates"`
	Paths     []pathJSON  `json:"paths"`
	Truncated bool        `json:"truncated"`
}

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace NETWORK --from NODE --packet FIELD=VALUE,...",
		Short: "Follow one packet through a network",
		Long: `Follow one packet along every way that it can go, and show the rule at each hop.

Fields that are not given are zero, but a packet from a host with an address has that as its ip.src.`,
		Example: `  interlock trace network.yaml --from h1 --packet ip.dst=10.0.2.2,ip.proto=tcp,l4.dst=443
  interlock trace network.yaml --from s1:3 --packet ip.dst=2001:db8::1`,
		Args: arguments("NETWORK"),
	}
	state, asJSON, limit := addStateFlags(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "paths")
	from := cmd.Flags().String("from", "", "the host or device `NODE` at which the packet starts, or DEVICE:PORT for its arrival port")
	header := cmd.Flags().StringSlice("packet", nil, "the packet's `FIELDS`, such as ip.dst=10.0.2.2,l4.dst=443")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *from == "" || len(*header) == 0 {
			return usageError(cmd, "--from and --packet are both needed")
		}
		v, _, err := state.open(cmd, args[0], func(*network.Topology) ([]policy.Policy, error) { return nil, nil })
		if err != nil {
			return err
		}
		t := v.Topology()
		node, in, err := findPlace(t, "--from", *from)
		if err != nil {
			return err
		}
		if t.Node(node).Host && in != network.NoPort {
			return fmt.Errorf("--from: %s is a host, which sends on any of its links: leave out the port", t.Node(node).Name)
		}
		p, err := parsePacket(t, node, *header)
		if err != nil {
			return err
		}
		trace := v.Trace(node, in, p)
		fates := fatesOf(trace)
		if !*asJSON {
			printTrace(cmd, t, trace, p, *limit)
		} else if err := printJSON(cmd, traceJSON{*from, describePacket(t.Fields, p), fates, describePaths(t, trace.Paths), trace.Truncated}); err != nil {
			return err
		}
		if slices.Contains(fates, flow.Uncertain) {
			return exitUndecided
		}
		return nil
	}
	return cmd
}

// flagField finds the field of a FIELD=VALUE that a flag gives.
func flagField(fields *packet.Fields, flag, text string) (f packet.Field, value string, err error) {
	at := textfile.Pos{File: flag}
	name, value, ok := strings.Cut(text, "=")
	if !ok {
		return 0, "", at.Errorf("%q is not FIELD=VALUE", text).WithFix("write it as ip.dst=10.0.2.2")
	}
	if f, ok = fields.Lookup(strings.TrimSpace(name)); ok {
		return f, value, nil
	}
	unknown := at.Unknown("field", name, fields.Names())
	if strings.EqualFold(name, "in_port") {
		unknown = unknown.WithFix("give the arrival port as --from DEVICE:PORT")
	}
	return 0, "", unknown
}

func parsePacket(t *network.Topology, from network.Node, parts []string) (packet.Packet, error) {
	hasSource := false
	for _, part := range parts {
		if strings.TrimSpace(part) == "" {
			continue
		}
		f, _, err := flagField(t.Fields, "--packet", part)
		if err != nil {
			return nil, err
		}
		hasSource = hasSource || f == packet.IPSrc
	}
	p, err := t.Fields.ParsePacket(strings.Join(parts, ","))
	if err != nil {
		return nil, fmt.Errorf("--packet: %w", err)
	}
	for _, a := range t.Node(from).Addresses {
		if !hasSource && packet.FamilyOf(a.Addr()) == p.Family() {
			p[packet.IPSrc], hasSource = packet.Addr(a.Addr()), true
		}
	}
	return p, nil
}

func fatesOf(trace flow.Trace) []flow.Fate {
	fates := []flow.Fate{}
	for _, path := range trace.Paths {
		if !slices.Contains(fates, path.Fate) {
			fates = append(fates, path.Fate)
		}
	}
	return fates
}

func outcomeOf(path flow.Path) string { return string(path.Fate) + ": " + path.Reason }

func printTrace(cmd *cobra.Command, t *network.Topology, trace flow.Trace, p packet.Packet, limit uint) {
	// One path for each outcome comes first, so that the limit hides none while it shows another twice.
	var first, rest []flow.Path
	count := map[string]int{}
	for _, path := range trace.Paths {
		if count[outcomeOf(path)]++; count[outcomeOf(path)] == 1 {
			first = append(first, path)
		} else {
			rest = append(rest, path)
		}
	}
	slices.SortStableFunc(first, func(a, b flow.Path) int { return urgency(b.Fate) - urgency(a.Fate) })
	for _, path := range shown(first, limit) {
		share := ""
		if len(trace.Paths) > 1 && !trace.Truncated {
			share = fmt.Sprintf(" (%d of %d paths)", count[outcomeOf(path)], len(trace.Paths))
		}
		printf(cmd, "%s%s\n", outcomeOf(path), share)
	}
	printf(cmd, "packet: %s\n", t.Fields.FormatPacket(p))
	chosen := shown(append(first, rest...), limit)
	for _, path := range chosen {
		if printf(cmd, "\n%s", route(path)); len(fatesOf(trace)) > 1 {
			printf(cmd, " (%s)", string(path.Fate))
		}
		printf(cmd, "\n")
		printHops(cmd, t, "  ", path, limit == 0)
	}
	printOmitted(cmd, len(trace.Paths)-len(chosen))
	if trace.Truncated {
		printf(cmd, "\nthere are more than %d paths: those listed include each place where one ends\n", flow.MaxTracePaths)
	}
}

// urgency puts the fates that need attention first.
func urgency(fate flow.Fate) int {
	return slices.Index([]flow.Fate{flow.Dropped, flow.Exited, flow.Delivered, flow.NoRule, flow.DeadPort, flow.Uncertain, flow.Looped}, fate)
}
