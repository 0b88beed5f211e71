package admission

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Audits are at least auditPause apart, and take at most one part in auditShare of the time.
const (
	auditPause = 100 * time.Millisecond
	auditShare = 10
)

// auditor reports what is wrong with the network as installed, whoever caused it.
type auditor struct {
	due signal
	// troubled is set unless the last audit found nothing, and so says whether a safe write could change the findings.
	troubled atomic.Bool

	mu sync.Mutex
	// standing holds the findings that have been reported and not cleared, by their identity.
	standing map[string]Finding
}

func (g *Gate) auditWhenDue() {
	for pause := auditPause; g.auditor.due.wait(g.ctx) && sleep(g.ctx, pause); {
		began := time.Now()
		if _, err := g.Audit(); err != nil {
			g.options.Logger.Error("audit failed", "error", err)
		}
		pause = max(auditPause, auditShare*time.Since(began))
	}
}

// Audit returns every violation of the installed state and everything that is undecided, and logs what has
// changed since the last audit. It works on a copy of the model, so writes go on meanwhile.
func (g *Gate) Audit() ([]Finding, error) {
	a := &g.auditor
	a.mu.Lock()
	defer a.mu.Unlock()
	a.troubled.Store(true)
	v, err := g.replica()
	if err != nil {
		return nil, err
	}
	report := v.Audit(nil)
	var findings, appeared, cleared []Finding
	standing := map[string]Finding{}
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		described, id := describe(v, f), fmt.Sprint(f.Policy, "\n", f.Kind, f.Sources, f.Target, f.Destinations)
		findings = append(findings, described)
		_, again := standing[id]
		if _, known := a.standing[id]; !known && !again {
			appeared = append(appeared, described)
		}
		standing[id] = described
	}
	for _, id := range slices.Sorted(maps.Keys(a.standing)) {
		if _, still := standing[id]; !still {
			cleared = append(cleared, a.standing[id])
		}
	}
	logSome(g.options.Logger, slog.LevelWarn, "finding", appeared)
	logSome(g.options.Logger, slog.LevelInfo, "finding cleared", cleared)
	if len(appeared)+len(cleared) > 0 {
		g.options.Logger.Info("audit", "verdict", report.Verdict().String(), "violations", len(report.Violations),
			"undecided", len(report.Undecided), "new", len(appeared), "cleared", len(cleared))
	}
	a.standing = standing
	a.troubled.Store(len(standing) > 0)
	return findings, nil
}

// logSome logs the first few findings of each policy, for one failure can break every pair of hosts.
func logSome(logger *slog.Logger, level slog.Level, message string, findings []Finding) {
	const perPolicy = 10
	logged := map[string]int{}
	for _, f := range findings {
		if logged[f.Policy]++; logged[f.Policy] <= perPolicy {
			logger.Log(context.Background(), level, message, f.attributes()...)
		}
	}
}

// replica returns a verifier of its own that holds the installed state and the policies.
func (g *Gate) replica() (*verify.Verifier, error) {
	g.mu.Lock()
	g.catchUp()
	var rules []network.Rule
	for r := range g.verifier.Rules() {
		if g.devices[g.topology.Table(r.Table).Device] == nil && r.Action.Verb != network.Absent {
			r.Former = nil
			rules = append(rules, r)
		}
	}
	for _, d := range g.devices {
		rules = d.installed(rules)
	}
	image := g.snapshot(rules)
	g.mu.Unlock()
	return image.verifier()
}

// snapshot is all that a verifier is made of. Taking one needs the lock, and making the verifier does not.
type snapshot struct {
	topology *network.Topology
	err      error
	rules    []network.Rule
	failures []network.Change
	policies []policy.Policy
}

func (g *Gate) snapshot(rules []network.Rule) snapshot {
	s := snapshot{rules: rules, policies: g.verifier.Policies()}
	s.topology, s.err = clone(g.topology)
	for e, failed := range g.failed {
		if failed {
			s.failures = append(s.failures, e.change(false))
		}
	}
	return s
}

func (s snapshot) verifier() (*verify.Verifier, error) {
	if s.err != nil {
		return nil, s.err
	}
	v := verify.New(s.topology)
	if err := v.Load(s.rules); err != nil {
		return nil, err
	}
	if err := v.Apply(s.failures...); err != nil {
		return nil, err
	}
	v.Commit()
	return v, v.SetPolicies(s.policies)
}

// clone returns a topology in which everything has the number that it has in t.
func clone(t *network.Topology) (*network.Topology, error) {
	c := network.NewTopology()
	c.NoHairpin = t.NoHairpin
	for f := range packet.Field(t.Fields.Len()) {
		if _, err := c.Fields.Add(t.Fields.Spec(f)); err != nil {
			return nil, err
		}
	}
	for f := range packet.Field(t.Fields.Len()) {
		if t.Fields.Stack(f) != nil {
			if err := c.Fields.MakeStack(f); err != nil {
				return nil, err
			}
		}
	}
	addTablesBefore := func(end network.Table) {
		for table := network.Table(c.Tables()); table < end; table++ {
			c.AddTable(t.Table(table).Device, t.Table(table).Name)
		}
	}
	for n := range network.Node(t.Nodes()) {
		var err error
		if node := t.Node(n); node.Host {
			_, err = c.AddHost(node.Name, node.Addresses...)
		} else {
			addTablesBefore(node.Tables[0])
			_, err = c.AddDevice(node.Name, t.Table(node.Tables[0]).Name)
		}
		if err != nil {
			return nil, err
		}
	}
	addTablesBefore(network.Table(t.Tables()))
	for p := network.Port(1); int(p) < t.Ports(); p++ {
		if c.AddPort(t.Port(p).Node, t.Port(p).Name); t.Port(p).External {
			c.MarkExternal(p)
		}
	}
	for p := network.Port(1); int(p) < t.Ports(); p++ {
		for _, peer := range t.Port(p).Peers {
			c.LinkOneWay(p, peer)
		}
	}
	return c, nil
}
