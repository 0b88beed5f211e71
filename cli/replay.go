package cli

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/cidr"
	"github.com/interlock-net/interlock/plugins/format"
)

func init() { register(newReplayCommand) }

type replayJSON struct {
	Verdict   string `json:"verdict"`
	Updates   int    `json:"updates"`
	Violating []int  `json:"violating_updates"`
	Undecided []int  `json:"undecided_updates"`
	// Ignored counts the updates that changed nothing.
	Ignored   int           `json:"ignored_updates"`
	Mean      float64       `json:"mean_us"`
	P50       float64       `json:"p50_us"`
	P99       float64       `json:"p99_us"`
	Max       float64       `json:"max_us"`
	Witnesses []witnessJSON `json:"witnesses"`
	MRT       *mrtJSON      `json:"mrt,omitempty"`

	worst verify.Verdict
	times durations
}

type witnessJSON struct {
	Update  int    `json:"update"`
	Change  string `json:"change"`
	Verdict string `json:"verdict"`
	Summary string `json:"summary"`
	// Destinations holds the addresses of all the update's findings, of which Summary is the first.
	Destinations []netip.Prefix `json:"destinations"`
	// Cause is the BGP event behind an update from an MRT file.
	Cause string `json:"cause,omitempty"`
}

func newReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay NETWORK [--policy FILE] [--mrt FILE...]",
		Short: "Apply a network's updates one by one, checking each",
		Long: `Apply a network's updates one by one, and list those after which a policy fails for a packet
for which it held from every source just before. Without a policy file, check for loops.

With --mrt, the updates are the changes that the BGP routes in MRT files cause in each router's FIB.`,
		Example: `  interlock replay data.tar.gz --no-hairpin
  interlock replay network.yaml --policy policy.yaml --json
  interlock replay map.gml --mrt bview.gz updates.*.gz --border Paris,Oslo`,
	}
	input, policyPath, asJSON, limit := addNetworkFlags(cmd), addPolicyFlag(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "updates")
	routes := addMRTFlags(cmd)
	cmd.Args = routes.arguments
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		input.Replay = !routes.given()
		doc, err := input.load(cmd, routes.network)
		if err != nil {
			return err
		}
		var result *replayJSON
		if routes.given() {
			result, err = routes.replay(cmd, doc, *policyPath)
		} else {
			result, err = replayUpdates(cmd, doc, args[0], *policyPath)
		}
		switch {
		case err != nil:
			return err
		case *asJSON:
			if err := printJSON(cmd, result); err != nil {
				return err
			}
		default:
			result.print(cmd, *limit)
		}
		return exitFor(result.worst)
	}
	return cmd
}

func replayUpdates(cmd *cobra.Command, doc *format.Document, path, policyPath string) (*replayJSON, error) {
	policies, err := loadPolicies(policyPath, doc.Topology)
	if err != nil {
		return nil, err
	}
	updates := takeUpdates(cmd, doc)
	v, err := newVerifier(cmd, doc, policies)
	if err != nil {
		return nil, err
	}
	doc.Rules = nil
	replaying := startProgress(cmd, "replaying")
	defer replaying.stop()
	result := newReplay()
	var changes []network.Change
	for i := range updates.Len() {
		replaying.set(i, updates.Len())
		changes = updates.Append(changes[:0], i)
		if _, err := result.apply(v, changes); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return result.finish(), nil
}

func newReplay() *replayJSON {
	return &replayJSON{Violating: []int{}, Undecided: []int{}, Witnesses: []witnessJSON{}}
}

// apply makes and judges the next update. It returns the witness that it added, if any.
func (r *replayJSON) apply(v *verify.Verifier, changes []network.Change) (*witnessJSON, error) {
	if r.Updates++; len(changes) == 0 {
		r.Ignored++
	}
	start := time.Now()
	if err := v.Apply(changes...); err != nil {
		return nil, fmt.Errorf("update %d: %w", r.Updates, err)
	}
	report := v.Judge(verify.ByPacket)
	v.Commit()
	r.times.add(time.Since(start))
	verdict := report.Verdict()
	switch verdict {
	case verify.Holds:
		return nil, nil
	case verify.Violated:
		r.Violating = append(r.Violating, r.Updates)
	case verify.Undecided:
		r.Undecided = append(r.Undecided, r.Updates)
	}
	r.worst = max(r.worst, verdict)
	r.Witnesses = append(r.Witnesses, describeWitness(v, r.Updates, changes, report))
	return &r.Witnesses[len(r.Witnesses)-1], nil
}

func (r *replayJSON) finish() *replayJSON {
	micros := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
	r.Verdict = r.worst.String()
	r.Mean, r.Max = micros(r.times.mean()), micros(r.times.longest)
	r.P50, r.P99 = micros(r.times.quantile(0.5)), micros(r.times.quantile(0.99))
	return r
}

func describeWitness(v *verify.Verifier, update int, changes []network.Change, report verify.Report) witnessJSON {
	findings := worstOf(report)
	var destinations []netip.Prefix
	for _, f := range findings {
		destinations = append(destinations, f.Destinations...)
	}
	return witnessJSON{
		Update: update, Change: describeUpdate(v.Topology(), changes), Verdict: report.Verdict().String(),
		Summary: v.Summary(findings[0]), Destinations: cidr.Merge(destinations),
	}
}

func describeUpdate(t *network.Topology, changes []network.Change) string {
	if len(changes) == 0 {
		return "no change"
	}
	var text string
	switch c := changes[0]; c.Op {
	case network.PortDown:
		text = t.PortName(c.Port) + " goes down"
	case network.PortUp:
		text = t.PortName(c.Port) + " comes up"
	case network.DeviceDown:
		text = t.Node(c.Device).Name + " goes down"
	case network.DeviceUp:
		text = t.Node(c.Device).Name + " comes up"
	default:
		verb := [...]string{network.Insert: "inserts", network.Modify: "modifies", network.Put: "puts", network.Delete: "deletes"}[c.Op]
		text = t.Node(t.Table(c.Rule.Table).Device).Name + " " + verb + " " + t.DescribeRule(c.Rule)
	}
	if len(changes) > 1 {
		text += ", and " + counted(len(changes)-1, "more change")
	}
	return text
}

func (r *replayJSON) print(cmd *cobra.Command, limit uint) {
	switch {
	case len(r.Violating) > 0:
		printf(cmd, "violated: a policy newly fails after %s of %s\n", thousands(len(r.Violating)), counted(r.Updates, "update"))
	case len(r.Undecided) == 0:
		printf(cmd, "holds: no policy newly fails in %s\n", counted(r.Updates, "update"))
	}
	if len(r.Undecided) > 0 {
		printf(cmd, "undecided: %s of %s\n", thousands(len(r.Undecided)), counted(r.Updates, "update"))
	}
	chosen := shown(r.Witnesses, limit)
	for _, w := range chosen {
		printf(cmd, "\nupdate %d: %s\n  %s\n", w.Update, w.Change, w.Summary)
		if w.Cause != "" {
			printf(cmd, "  cause: %s\n", w.Cause)
		}
	}
	printOmitted(cmd, len(r.Witnesses)-len(chosen))
	if len(chosen) > 0 {
		printf(cmd, "\n")
	}
	if r.MRT != nil {
		r.MRT.print(cmd, limit)
	}
	printf(cmd, "time to apply and check an update: mean %.1f µs, median %.1f µs, 99th percentile %.1f µs\n", r.Mean, r.P50, r.P99)
}
