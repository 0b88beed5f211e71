package policyfile

import (
	"fmt"

	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

var responses = []string{policy.Reject: "reject", policy.Alarm: "alarm", policy.Repair: "repair", policy.Hold: "hold"}

func (r *reader) readResponse(n *yamlfile.Node, p *policy.Policy) {
	before := r.failures
	p.OnViolation = r.response(n.Get("on-violation"), p, responses)
	for _, key := range []string{"deadline", "fallback", "defer"} {
		if value := n.Get(key); value != nil && p.OnViolation != policy.Hold && r.failures == before {
			r.refuse(value, fmt.Sprintf("%q applies only to a change that is held", key), `add "on-violation: hold"`)
		}
	}
	p.Fallback = r.response(n.Get("fallback"), p, responses[:policy.Hold])
	p.Defer = r.boolean(n.Get("defer"))
	if deadline := n.Get("deadline"); deadline != nil {
		var err error
		if p.Deadline, err = deadline.Duration(); r.ok(err) && p.Deadline == 0 {
			r.refuse(deadline, "a change cannot be held for no time", "leave the deadline out for the agent's default")
		}
	}
}

func (r *reader) response(n *yamlfile.Node, p *policy.Policy, choices []string) policy.Response {
	if n == nil {
		return policy.Reject
	}
	response := policy.Response(r.choice(n, "response", choices...))
	if what := unrepairable(p); response == policy.Repair && what != "" {
		r.refuse(n, what+" cannot be repaired", "use reject, alarm or hold, or give it a policy of its own")
	}
	return response
}

// unrepairable names the part of a policy that repair cannot work towards, if there is one.
func unrepairable(p *policy.Policy) string {
	switch {
	case p.Kind == policy.Custom:
		return "an invariant"
	case p.Kind == policy.Exists:
		return "a policy of the kind exists"
	case p.LTL != nil:
		return `"ltl"`
	case p.Path != nil:
		return `"path"`
	case p.Filter != nil:
		return `"filter"`
	case len(p.Follows) > 0:
		return `"followed-by"`
	case p.Header != nil || p.Delivers != nil:
		return `"header"`
	}
	return ""
}
