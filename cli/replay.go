package cli

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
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
}

type witnessJSON struct {
	Update  int    `json:"update"`
	Change  string `json:"change"`
	Verdict string `json:"verdict"`
	Summary string `json:"summary"`
	// Destinations holds the addresses of all the update's findings, of which Summary is the first.
	Destinations []netip.Prefix `json:"destinations"`
}

func newReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay NETWORK [--policy FILE]",
		Short: "Apply a network's updates one by one, checking each",
		Long: `Apply a network's updates one by one, and list those after which a policy fails for a packet
for which it held from every source just before. Without a policy file, check for loops.`,
		Example: `  interlock replay data.tar.gz --no-hairpin
  interlock replay network.yaml --policy policy.yaml --json`,
		Args: arguments("NETWORK"),
	}
	input, policyPath, asJSON, limit := addNetworkFlags(cmd), addPolicyFlag(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "updates")
	input.Replay = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		doc, err := input.load(cmd, args[0])
		if err != nil {
			return err
		}
		policies, err := loadPolicies(*policyPath, doc.Topology)
		if err != nil {
			return err
		}
		updates := takeUpdates(cmd, doc)
		v, err := newVerifier(cmd, doc, policies)
		if err != nil {
			return err
		}
		doc.Rules = nil
		replaying := startProgress(cmd, "replaying")
		result, verdict, err := replay(v, updates, replaying)
		replaying.stop()
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", args[0], err)
		case *asJSON:
			if err := printJSON(cmd, result); err != nil {
				return err
			}
		default:
			result.print(cmd, *limit)
		}
		return exitFor(verdict)
	}
	return cmd
}

func replay(v *verify.Verifier, updates format.Updates, shown *progress) (*replayJSON, verify.Verdict, error) {
	result := &replayJSON{Updates: updates.Len(), Violating: []int{}, Undecided: []int{}, Witnesses: []witnessJSON{}}
	times := make([]time.Duration, updates.Len())
	worst := verify.Holds
	var changes []network.Change
	for i := range times {
		shown.set(i, len(times))
		if changes = updates.Append(changes[:0], i); len(changes) == 0 {
			result.Ignored++
		}
		start := time.Now()
		if err := v.Apply(changes...); err != nil {
			return nil, worst, fmt.Errorf("update %d: %w", i+1, err)
		}
		report := v.Judge(verify.ByPacket)
		v.Commit()
		times[i] = time.Since(start)
		verdict := report.Verdict()
		switch verdict {
		case verify.Holds:
			continue
		case verify.Violated:
			result.Violating = append(result.Violating, i+1)
		case verify.Undecided:
			result.Undecided = append(result.Undecided, i+1)
		}
		worst = max(worst, verdict)
		result.Witnesses = append(result.Witnesses, describeWitness(v, i+1, changes, report))
	}
	result.Verdict = worst.String()
	result.setTimes(times)
	return result, worst, nil
}

func describeWitness(v *verify.Verifier, update int, changes []network.Change, report verify.Report) witnessJSON {
	findings := worstOf(report)
	var destinations []netip.Prefix
	for _, f := range findings {
		destinations = append(destinations, f.Destinations...)
	}
	return witnessJSON{update, describeUpdate(v.Topology(), changes), report.Verdict().String(), v.Summary(findings[0]), cidr.Merge(destinations)}
}

func (r *replayJSON) setTimes(times []time.Duration) {
	if len(times) == 0 {
		return
	}
	slices.Sort(times)
	var sum time.Duration
	for _, t := range times {
		sum += t
	}
	micros := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
	rank := func(fraction float64) float64 { return micros(times[int(math.Ceil(fraction*float64(len(times))))-1]) }
	r.Mean, r.P50, r.P99, r.Max = micros(sum/time.Duration(len(times))), rank(0.5), rank(0.99), rank(1)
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
	}
	printOmitted(cmd, len(r.Witnesses)-len(chosen))
	if len(chosen) > 0 {
		printf(cmd, "\n")
	}
	printf(cmd, "time to apply and check an update: mean %.1f µs, median %.1f µs, 99th percentile %.1f µs\n", r.Mean, r.P50, r.P99)
}
