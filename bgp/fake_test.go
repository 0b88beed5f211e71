package bgp_test

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/interlock-net/interlock/bgp"
)

const (
	maxHold    = 5 * time.Second
	staleAfter = time.Minute
)

var (
	prefix  = netip.MustParsePrefix
	address = netip.MustParseAddr

	p = prefix("10.9.0.0/24")
	// a, b and c are neighbours on e1, e2 and e3.
	a, b, c = direct("10.0.1.2"), direct("10.0.2.2"), direct("10.0.3.2")
)

func direct(neighbour string) bgp.Path {
	return bgp.Path{Neighbour: address(neighbour), NextHop: address(neighbour)}
}

// router is a speaker and a table in memory, with a guard between them. Its clock is that of synctest.
type router struct {
	t *testing.T

	mu sync.Mutex
	// offered holds each prefix's sets of equally good paths, best first.
	offered map[netip.Prefix][][]bgp.Path
	blocked map[bgp.Block]bool
	// blocksMade counts blocks, and judged the routes that were offered or probed. A deaf speaker ignores blocks.
	blocksMade, judged int
	deaf               bool
	news               chan bgp.News

	installed map[netip.Prefix][]bgp.NextHop
	others    []bgp.Route
	up        map[string]bool
	// judge stands for the verifier, and failure for a table that cannot be written.
	judge   func(bgp.Route, bgp.Urgency) *bgp.Objection
	failure error
	// probeTime is how long each probe takes.
	probeTime time.Duration
	changed   chan struct{}
	progress  chan struct{}
}

// withRouter runs a test on a router that starts with the given routes of an earlier run.
func withRouter(t *testing.T, left []bgp.Route, test func(*router)) {
	synctest.Test(t, func(t *testing.T) {
		r := &router{
			t: t, offered: map[netip.Prefix][][]bgp.Path{}, blocked: map[bgp.Block]bool{}, news: make(chan bgp.News, 1<<17),
			installed: map[netip.Prefix][]bgp.NextHop{}, up: map[string]bool{}, changed: make(chan struct{}, 1), progress: make(chan struct{}),
		}
		for _, n := range []string{"1", "2", "3"} {
			r.others = append(r.others, bgp.Route{Prefix: prefix("10.0." + n + ".0/24"), NextHops: []bgp.NextHop{{Interface: "e" + n}}})
			r.up["e"+n] = true
		}
		for _, route := range left {
			r.installed[route.Prefix] = route.NextHops
		}
		r.news <- bgp.News{Began: true}
		go bgp.Run(t.Context(), r, r, bgp.Options{MaxHold: maxHold, StaleAfter: staleAfter, Logger: slog.New(slog.DiscardHandler)})
		synctest.Wait()
		test(r)
	})
}

func (r *router) Watch(ctx context.Context, news chan<- bgp.News) {
	for {
		select {
		case n := <-r.news:
			select {
			case news <- n:
			case <-ctx.Done():
			}
		case <-ctx.Done():
			return
		}
	}
}

func (r *router) SetBlocked(block bgp.Block, blocked bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if blocked {
		r.blocksMade++
	}
	if r.deaf {
		return
	}
	if r.blocked[block] = true; !blocked {
		delete(r.blocked, block)
	}
	if block.Prefix.IsValid() {
		r.tell(block.Prefix)
	} else {
		r.tell(slices.Collect(maps.Keys(r.offered))...)
	}
}

func (r *router) best(p netip.Prefix) []bgp.Path {
	for _, set := range r.offered[p] {
		set = slices.DeleteFunc(slices.Clone(set), func(path bgp.Path) bool {
			return r.blocked[bgp.Block{Prefix: p, Path: path}] || r.blocked[bgp.Block{Path: path}]
		})
		if len(set) > 0 {
			return set
		}
	}
	return nil
}

func (r *router) tell(prefixes ...netip.Prefix) {
	n := bgp.News{Best: map[netip.Prefix][]bgp.Path{}}
	for _, p := range prefixes {
		n.Best[p] = r.best(p)
	}
	r.news <- n
}

func (r *router) Read(context.Context) (bgp.Table, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	table := bgp.Table{Others: slices.Clone(r.others), Up: maps.Clone(r.up)}
	for p, hops := range r.installed {
		table.Own = append(table.Own, bgp.Route{Prefix: p, NextHops: hops})
	}
	return table, nil
}

func (r *router) objection(route bgp.Route, urgency bgp.Urgency) *bgp.Objection {
	if r.judged++; r.judge == nil || urgency == bgp.Forced {
		return nil
	}
	return r.judge(route, urgency)
}

func (r *router) Offer(_ context.Context, routes []bgp.Route, urgency bgp.Urgency) ([]*bgp.Objection, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure != nil {
		return nil, r.failure
	}
	objections := make([]*bgp.Objection, len(routes))
	for i, route := range routes {
		if objections[i] = r.objection(route, urgency); objections[i] != nil {
			continue
		}
		if r.installed[route.Prefix] = route.NextHops; len(route.NextHops) == 0 {
			delete(r.installed, route.Prefix)
		}
		r.advance()
	}
	return objections, nil
}

func (r *router) Probe(_ context.Context, routes []bgp.Route) (safe []bool, _ error) {
	r.mu.Lock()
	takes := r.probeTime
	r.mu.Unlock()
	time.Sleep(takes)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, route := range routes {
		safe = append(safe, r.objection(route, bgp.Fresh) == nil)
	}
	return safe, nil
}

func (r *router) Changed() <-chan struct{} { return r.changed }

func (r *router) Progress() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.progress
}

func (r *router) advance() {
	close(r.progress)
	r.progress = make(chan struct{})
}

// with changes the router, and lets the guard finish what it can do at once.
func (r *router) with(change func()) {
	r.mu.Lock()
	change()
	r.mu.Unlock()
	r.after(50 * time.Millisecond)
}

func (r *router) after(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// learn gives a prefix paths that are each worse than the one before.
func (r *router) learn(p netip.Prefix, paths ...bgp.Path) {
	r.learnSets(p, slices.Collect(slices.Chunk(paths, 1))...)
}

func (r *router) learnSets(p netip.Prefix, sets ...[]bgp.Path) {
	r.with(func() {
		r.offered[p] = sets
		r.tell(p)
	})
}

// forbid objects to routes that use one of the interfaces, and with "" to withdrawals.
func (r *router) forbid(patience time.Duration, interfaces ...string) {
	r.with(func() {
		r.judge = func(route bgp.Route, _ bgp.Urgency) *bgp.Objection {
			if len(route.NextHops) == 0 && slices.Contains(interfaces, "") ||
				slices.ContainsFunc(route.NextHops, func(h bgp.NextHop) bool { return slices.Contains(interfaces, h.Interface) }) {
				return &bgp.Objection{Reason: "forbidden", Patience: patience}
			}
			return nil
		}
		r.advance()
	})
}

// setUp also does as the kernel does, which drops routes without a word.
func (r *router) setUp(name string, up bool) {
	r.with(func() {
		r.up[name] = up
		maps.DeleteFunc(r.installed, func(_ netip.Prefix, hops []bgp.NextHop) bool { return len(hops) == 1 && !r.up[hops[0].Interface] })
		r.changed <- struct{}{}
	})
}

// has checks the next hops of a prefix, written as "10.0.1.2%e1 10.0.2.2%e2".
func (r *router) has(p netip.Prefix, want string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	var got []string
	for _, h := range r.installed[p] {
		got = append(got, h.Gateway.String()+"%"+h.Interface)
	}
	if strings.Join(got, " ") != want {
		r.t.Fatalf("%s goes to %q, want %q", p, got, want)
	}
}

func (r *router) advertises(p netip.Prefix, want ...bgp.Path) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := r.best(p); !slices.Equal(got, want) {
		r.t.Fatalf("the speaker chooses %v for %s, want %v", got, p, want)
	}
}
