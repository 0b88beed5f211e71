// Package bgpfront puts admission between a BGP guard and the router that it installs routes in.
package bgpfront

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/bgp"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Router is a guarded device that takes routes.
type Router interface {
	dataplane.Target
	Offer(context.Context, admission.Proposal, admission.Terms) ([]error, error)
	Probe(context.Context, admission.Proposal, admission.Terms) ([]*admission.Refusal, error)
	// Update returns the update that installs a route, or removes one without next hops. It is for Translate.
	Update(bgp.Route) admission.Update
	// Record ends each offer and probe, and names the routes that were installed, by the device or beneath a repair.
	Record(installed []bgp.Route)
	// Table returns what the device held when it was last read, with what has been installed since.
	Table() (bgp.Table, error)
	// OnRead has f called after each read.
	OnRead(f func())
	Reserve(source string)
}

// Options are the settings of a [FIB].
type Options struct {
	Gate *admission.Gate
	// MaxHold is how long a route is held unless its policy gives a deadline.
	MaxHold       time.Duration
	PassUndecided bool
}

// FIB implements [bgp.FIB].
type FIB struct {
	router  Router
	options Options
	changed chan struct{}
}

// New returns the table of a router. The gate must not have started.
func New(router Router, options Options) *FIB {
	f := &FIB{router: router, options: options, changed: make(chan struct{}, 1)}
	router.Reserve("BGP")
	router.OnRead(func() {
		select {
		case f.changed <- struct{}{}:
		default:
		}
	})
	return f
}

func (f *FIB) Read(context.Context) (bgp.Table, error) { return f.router.Table() }
func (f *FIB) Changed() <-chan struct{}                { return f.changed }
func (f *FIB) Progress() <-chan struct{}               { return f.options.Gate.Progress() }

func (f *FIB) proposal(routes []bgp.Route) admission.Proposal {
	return admission.Proposal{Target: f.router, Translate: func() []admission.Update {
		updates := make([]admission.Update, len(routes))
		for i, r := range routes {
			updates[i] = f.router.Update(r)
		}
		return updates
	}}
}

func (f *FIB) Offer(ctx context.Context, routes []bgp.Route, urgency bgp.Urgency) ([]*bgp.Objection, error) {
	results, err := f.router.Offer(ctx, f.proposal(routes), admission.Terms{
		PassUndecided: f.options.PassUndecided, Overdue: urgency >= bgp.Overdue, Force: urgency == bgp.Forced,
	})
	installed := make([]bgp.Route, 0, len(results))
	for i, result := range results {
		// A route that has gone already, as when the kernel dropped it, counts as removed.
		if refusal, refused := errors.AsType[*admission.Refusal](result); len(routes[i].NextHops) == 0 &&
			(refused && refusal.Cause == admission.Missing || errors.Is(result, linuxdev.ErrMissing)) {
			results[i] = nil
		}
		if results[i] == nil {
			installed = append(installed, routes[i])
		}
	}
	if f.router.Record(installed); err != nil {
		return nil, err
	}
	objections := make([]*bgp.Objection, len(results))
	var policies []policy.Policy
	for i, err := range results {
		if err == nil {
			continue
		}
		if dataplane.AsUnclear(err) != nil {
			return nil, err
		}
		objections[i] = &bgp.Objection{Reason: err.Error()}
		if refusal, refused := errors.AsType[*admission.Refusal](err); refused {
			if policies == nil {
				policies = f.options.Gate.Policies()
			}
			f.explain(objections[i], refusal, policies)
		}
	}
	return objections, nil
}

// explain names the finding that has the least patience.
func (f *FIB) explain(o *bgp.Objection, r *admission.Refusal, policies []policy.Policy) {
	if r.Cause == admission.Undecided {
		o.Patience = f.options.MaxHold
	}
	for i, finding := range r.Findings {
		if patience := f.patience(finding.Finding, policies); i == 0 || patience < o.Patience {
			*o = bgp.Objection{Policy: finding.Policy, Kind: string(finding.Kind), Reason: finding.Summary, Patience: patience}
		}
		if i == 0 {
			o.Reason = r.Line // it also says why there is no repair
		}
	}
}

// symptoms are what routers cause by converging one after another. They are held even under a policy that rejects.
var symptoms = []verify.Kind{verify.Loop, verify.BlackHole, verify.Unreachable, verify.Unknown}

func (f *FIB) patience(finding verify.Finding, policies []policy.Policy) time.Duration {
	i := slices.IndexFunc(policies, func(p policy.Policy) bool { return p.Name == finding.Policy })
	holds := i >= 0 && policies[i].OnViolation == policy.Hold
	switch {
	case holds && policies[i].Deadline > 0:
		return policies[i].Deadline
	case holds || finding.Transient || slices.Contains(symptoms, finding.Kind):
		return f.options.MaxHold
	}
	return 0
}

// Probe takes what is undecided for unsafe, so that a block does not come and go with a stale device.
func (f *FIB) Probe(ctx context.Context, routes []bgp.Route) ([]bool, error) {
	refusals, err := f.router.Probe(ctx, f.proposal(routes), admission.Terms{})
	f.router.Record(nil)
	safe := make([]bool, len(refusals))
	for i, r := range refusals {
		safe[i] = r == nil
	}
	return safe, err
}
