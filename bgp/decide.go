package bgp

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"
)

// wait is the state of a prefix whose installed route is not the one that BGP wants.
type wait struct {
	// since is when the two parted. Later changes do not move it, so that churn cannot prolong a hold.
	since time.Time
	// refusedAt is when a path was first refused, and objection the last that was logged.
	refusedAt time.Time
	objection *Objection
}

func (g *guard) waitFor(p netip.Prefix) *wait {
	if g.waiting[p] == nil {
		g.waiting[p] = &wait{since: time.Now()}
	}
	return g.waiting[p]
}

// nextHops returns where a prefix's paths lead, leaving out those that are blocked or lead nowhere.
func (g *guard) nextHops(p netip.Prefix, paths []Path) (hops []NextHop) {
	for _, path := range paths {
		resolved := g.resolver.resolve(path)
		if len(resolved) == 0 {
			g.noteUnreachable(path)
		} else if !g.isBlocked(p, path) {
			hops = union(hops, resolved)
		}
	}
	return hops
}

// decide brings prefixes as near to what BGP wants as is safe now.
func (g *guard) decide(ctx context.Context, prefixes []netip.Prefix) error {
	routes := make([]Route, 0, len(prefixes))
	for _, p := range prefixes {
		e := g.routes[p]
		if e.session == 0 && len(e.installed) > 0 {
			continue
		}
		hops := g.nextHops(p, e.paths)
		switch {
		case len(hops) == 0 && len(e.paths) > 0 && g.awaitsNextBest(p, e):
		case slices.Equal(hops, e.installed):
			g.settle(p, e)
		default:
			routes = append(routes, Route{p, hops})
		}
	}
	var refused []refusal
	for urgency := Fresh; len(routes) > 0; urgency++ {
		objections, err := g.fib.Offer(ctx, routes, urgency)
		if err != nil {
			return err
		}
		again := routes[:0]
		for i, r := range routes {
			switch g.weigh(r, objections[i], urgency) {
			case insist:
				again = append(again, r)
			case refuse:
				refused = append(refused, refusal{r.Prefix, objections[i]})
			case leave:
			}
		}
		routes = again
	}
	return g.refuse(ctx, refused)
}

// awaitsNextBest reports whether to keep the old route while the speaker replaces paths that cannot be used.
func (g *guard) awaitsNextBest(p netip.Prefix, e entry) bool {
	if len(e.installed) == 0 && g.waiting[p] == nil {
		return false
	}
	w := g.waitFor(p)
	deadline := latest(w.since, w.refusedAt).Add(g.MaxHold)
	if !time.Now().Before(deadline) {
		return false
	}
	g.retries.by(deadline)
	return true
}

// step is what to do next about an offered route.
type step uint8

const (
	leave step = iota
	insist
	refuse
)

// weigh takes the answer to an offer.
func (g *guard) weigh(r Route, o *Objection, urgency Urgency) step {
	e := g.routes[r.Prefix]
	if o == nil {
		if urgency == Forced {
			g.log.note(slog.LevelWarn, "withdrawal forced", "prefix", r.Prefix)
		}
		e.installed = r.NextHops
		g.routes[r.Prefix] = e
		g.settle(r.Prefix, e)
		return leave
	}
	// Losing one of several next hops is a withdrawal too.
	withdrawal, patience := within(r.NextHops, e.installed), o.Patience
	if withdrawal {
		patience = g.MaxHold
	}
	w := g.waitFor(r.Prefix)
	deadline := w.since.Add(patience)
	switch {
	case urgency == Fresh && time.Now().Before(deadline):
		if w.objection == nil {
			g.log.note(slog.LevelInfo, "route held", o.attributes("prefix", r.Prefix, "withdrawal", withdrawal)...)
		}
		w.objection = o
		g.retries.by(deadline)
		return leave
	case urgency == Forced:
		g.log.note(slog.LevelError, "route cannot be removed", o.attributes("prefix", r.Prefix)...)
		g.retries.by(time.Now().Add(errorPause))
		return leave
	case withdrawal || urgency == Fresh && patience > 0:
		return insist
	}
	return refuse
}

// settle closes the account of a prefix that is installed as well as it can be.
func (g *guard) settle(p netip.Prefix, e entry) {
	if w := g.waiting[p]; w != nil {
		switch {
		case len(e.installed) == 0 && !w.refusedAt.IsZero():
			g.log.note(slog.LevelWarn, "no safe route", w.objection.attributes("prefix", p)...)
		case w.objection != nil:
			g.log.note(slog.LevelInfo, "route settled", "prefix", p, "after", time.Since(w.since), "next-hops", len(e.installed))
		}
		delete(g.waiting, p)
	}
	if len(e.paths)+len(e.installed) == 0 && !e.queued {
		delete(g.routes, p)
	}
}

type refusal struct {
	prefix netip.Prefix
	*Objection
}

// refuse blocks the paths that are to blame, so that the speaker chooses again.
func (g *guard) refuse(ctx context.Context, refused []refusal) error {
	for _, r := range refused {
		e := g.routes[r.prefix]
		culprits, err := g.culprits(ctx, r.prefix, e)
		if err != nil {
			return err
		}
		for _, path := range culprits {
			b := Block{r.prefix, path}
			g.log.note(slog.LevelWarn, "route refused", r.attributes(b.attributes()...)...)
			g.block(b, len(e.paths) > 1)
		}
		w := g.waitFor(r.prefix)
		w.objection, w.refusedAt = r.Objection, earliest(w.refusedAt, time.Now())
		g.enqueue(r.prefix, e)
	}
	return nil
}

// culprits returns the paths of a refused set that are unsafe beside those in use, or else one of the new ones.
func (g *guard) culprits(ctx context.Context, p netip.Prefix, e entry) ([]Path, error) {
	var kept []NextHop
	var added []Path
	for _, path := range e.paths {
		if hops := g.nextHops(p, []Path{path}); within(hops, e.installed) {
			kept = union(kept, hops)
		} else {
			added = append(added, path)
		}
	}
	if len(added) < 2 {
		return added, nil
	}
	trials := make([]Route, len(added))
	for i, path := range added {
		trials[i] = Route{p, union(kept, g.resolver.resolve(path))}
	}
	safe, err := g.fib.Probe(ctx, trials)
	if err != nil || !slices.Contains(safe, false) {
		return added[len(added)-1:], err
	}
	var unsafe []Path
	for i, path := range added {
		if !safe[i] {
			unsafe = append(unsafe, path)
		}
	}
	return unsafe, nil
}
