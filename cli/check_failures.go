package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
)

// maxFailureSets limits the sets of links that --fail-links tries.
const maxFailureSets = 1_000_000

type link = [2]network.Port

// failure is a set of links, and what their failing breaks that no smaller part of the set does.
type failure struct {
	links  []link
	report verify.Report
}

type failureSurvey struct {
	v       *verify.Verifier
	links   []link
	most    int
	tried   int
	harmful []failure
	// known holds what each harmful set was blamed for.
	known map[harm][][]link
}

// harm is one policy failing in one way for one source and target.
type harm struct {
	policy, source, target string
	kind                   verify.Kind
}

func surveyFailures(cmd *cobra.Command, v *verify.Verifier, most uint) (*failureSurvey, error) {
	s := &failureSurvey{v: v, known: map[harm][][]link{}}
	s.links = slices.DeleteFunc(linksOf(v.Topology()), func(l link) bool { return !v.After().PortUp(l[0]) || !v.After().PortUp(l[1]) })
	s.most = int(min(most, uint(len(s.links))))
	total := 0
	for size, sets := 1, 1; size <= s.most; size++ {
		sets = sets * (len(s.links) - size + 1) / size
		if total += sets; total > maxFailureSets {
			return nil, fmt.Errorf("--fail-links %d: %s can fail in too many ways: the limit is %s sets, so use %d",
				most, counted(len(s.links), "link"), thousands(maxFailureSets), size-1)
		}
	}
	failing := startProgress(cmd, "failing links")
	defer failing.stop()
	for size := 1; size <= s.most; size++ {
		if err := s.extend(nil, s.links, size, func() { failing.set(s.tried, total) }); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// extend tries each way to bring the links that are down to a set of the given size.
func (s *failureSurvey) extend(down, candidates []link, size int, tick func()) error {
	if len(down) == size {
		s.tried++
		tick()
		report := s.v.Check()
		report.Violations, report.Undecided = s.fresh(down, report.Violations), s.fresh(down, report.Undecided)
		if report.Verdict() != verify.Holds {
			s.harmful = append(s.harmful, failure{down, report})
		}
		return nil
	}
	for i, l := range candidates {
		mark := s.v.Mark()
		if err := s.v.Apply(cut(s.v.Topology(), l)...); err != nil {
			return err
		}
		if err := s.extend(append(slices.Clip(down), l), candidates[i+1:], size, tick); err != nil {
			return err
		}
		s.v.UndoTo(mark)
	}
	return nil
}

// cut fails the ends of a link that serve no other link. If there are none, it fails both.
func cut(t *network.Topology, l link) (changes []network.Change) {
	for i, end := range l {
		other := func(p network.Port) bool { return p != l[1-i] }
		if info := t.Port(end); !slices.ContainsFunc(info.Peers, other) && !slices.ContainsFunc(info.Feeders, other) {
			changes = append(changes, network.Change{Op: network.PortDown, Port: end})
		}
	}
	if changes == nil {
		return []network.Change{{Op: network.PortDown, Port: l[0]}, {Op: network.PortDown, Port: l[1]}}
	}
	return changes
}

// fresh returns the findings that a smaller part of the set does not explain.
func (s *failureSurvey) fresh(down []link, findings []verify.Finding) (kept []verify.Finding) {
	within := func(earlier []link) bool {
		return len(earlier) < len(down) && !slices.ContainsFunc(earlier, func(l link) bool { return !slices.Contains(down, l) })
	}
	for _, f := range findings {
		sources, explained := f.Sources, true
		if len(sources) == 0 {
			sources = []string{""}
		}
		for _, source := range sources {
			h := harm{f.Policy, source, f.Target, f.Kind}
			if !slices.ContainsFunc(s.known[h], within) {
				if explained = false; len(down) < s.most {
					s.known[h] = append(s.known[h], down)
				}
			}
		}
		if !explained {
			kept = append(kept, f)
		}
	}
	return kept
}

type failuresJSON struct {
	Tried    int           `json:"link_failures_tried"`
	Failures []failureJSON `json:"link_failures"`
}

type failureJSON struct {
	Links    [][2]string `json:"links"`
	Verdict  string      `json:"verdict"`
	Policies []string    `json:"policies"`
}

func (s *failureSurvey) summarise(f failure) failureJSON {
	summary := failureJSON{Verdict: f.report.Verdict().String()}
	for _, l := range f.links {
		summary.Links = append(summary.Links, [2]string{s.v.Topology().PortName(l[0]), s.v.Topology().PortName(l[1])})
	}
	for _, finding := range worstOf(f.report) {
		if !slices.Contains(summary.Policies, finding.Policy) {
			summary.Policies = append(summary.Policies, finding.Policy)
		}
	}
	return summary
}

// worstOf returns the findings that give a report its verdict.
func worstOf(r verify.Report) []verify.Finding {
	if len(r.Violations) > 0 {
		return r.Violations
	}
	return r.Undecided
}

func (s *failureSurvey) describe(out *checkJSON) {
	out.failuresJSON = &failuresJSON{s.tried, []failureJSON{}}
	for _, f := range s.harmful {
		summary := s.summarise(f)
		out.Failures = append(out.Failures, summary)
		add := func(to []findingJSON, findings []verify.Finding) []findingJSON {
			for _, described := range describeFindings(s.v.Topology(), findings) {
				described.FailedLinks = summary.Links
				to = append(to, described)
			}
			return to
		}
		out.Violations, out.Undecided = add(out.Violations, f.report.Violations), add(out.Undecided, f.report.Undecided)
	}
}

func (s *failureSurvey) print(cmd *cobra.Command, limit uint) {
	tried := counted(s.tried, "link failure")
	if s.most > 1 {
		tried = fmt.Sprintf("%s of up to %d links", counted(s.tried, "failure"), s.most)
	}
	if len(s.harmful) == 0 {
		printf(cmd, "nothing more breaks in any of %s\n", tried)
		return
	}
	printf(cmd, "\nsomething breaks in %s of %s\n", thousands(len(s.harmful)), tried)
	chosen := shown(s.harmful, limit)
	for _, f := range chosen {
		summary := s.summarise(f)
		var names []string
		for _, l := range summary.Links {
			names = append(names, l[0]+" - "+l[1])
		}
		printf(cmd, "\nwithout %s, %s: %s\n", strings.Join(names, " and "), summary.Verdict, someOf(summary.Policies))
		printf(cmd, "  %s\n", s.v.Summary(worstOf(f.report)[0]))
	}
	printOmitted(cmd, len(s.harmful)-len(chosen))
}
