package admission

import (
	"github.com/interlock-net/interlock/engine/verify"
)

// Finding is a finding with its names spelt out, so that it can be read without the topology.
type Finding struct {
	verify.Finding
	// Summary names the policy, a packet and its path on one line.
	Summary string
	// Rules names the rule at each hop of the path.
	Rules []string
}

func describe(v *verify.Verifier, f verify.Finding) Finding {
	described := Finding{Finding: f, Summary: v.Summary(f)}
	for _, hop := range f.Path.Hops {
		for _, step := range hop.Steps {
			described.Rules = append(described.Rules, hop.Name+": "+step.Text)
		}
	}
	return described
}

// attributes returns what a log record says of the finding.
func (f Finding) attributes() []any {
	const maxListed = 8
	attributes := []any{"policy", f.Policy, "kind", string(f.Kind), "reason", f.Summary}
	if len(f.Destinations) > 0 {
		attributes = append(attributes, "destinations", f.Destinations[:min(len(f.Destinations), maxListed)])
	}
	if len(f.Rules) > 0 {
		attributes = append(attributes, "rules", f.Rules)
	}
	if f.Transient {
		attributes = append(attributes, "transient", true)
	}
	return attributes
}
