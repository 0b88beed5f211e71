package bgp

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// batchSize bounds the work between two looks at the news, and how long the verifier is kept from others.
	batchSize = 512
	// errorPause is the wait after the forwarding table has failed as a whole.
	errorPause = 500 * time.Millisecond
)

// Options are the settings of [Run]. All must be set.
type Options struct {
	// MaxHold bounds the delay of a withdrawal, and the wait for the speaker to choose again after a refusal.
	MaxHold time.Duration
	// StaleAfter is how long routes outlive a restart of either side, if no end-of-RIB comes.
	StaleAfter time.Duration
	Logger     *slog.Logger
}

// entry is what is known of one prefix.
type entry struct {
	paths     []Path
	installed []NextHop
	// session is the one in which the speaker last spoke of the prefix. It is zero for a route that was only
	// found in the table, which is left alone.
	session uint32
	queued  bool
}

// guard is the state of one router. Only the goroutine of Run touches it.
type guard struct {
	Options
	speaker Speaker
	fib     FIB
	log     journal

	routes   map[netip.Prefix]entry
	resolver resolver
	// fresh lists the prefixes that have changed since they were looked at.
	fresh []netip.Prefix
	// waiting holds the prefixes whose installed route is not the one that BGP wants.
	waiting map[netip.Prefix]*wait
	retries rounds[netip.Prefix]
	// The blocks of whole next hops are kept apart, so that a failover does not wait behind those of a million prefixes.
	refused, unreachable blockList

	session uint32
	// sweepAt, unless zero, is when the routes of earlier sessions go. So is readAt when the table is read again.
	sweepAt, readAt time.Time
}

// Run guards one router until ctx ends. The routes and the blocks then stay, for a later run to take over.
func Run(ctx context.Context, speaker Speaker, fib FIB, options Options) {
	g := &guard{
		Options: options, speaker: speaker, fib: fib, log: journal{logger: options.Logger},
		routes: map[netip.Prefix]entry{}, waiting: map[netip.Prefix]*wait{},
		retries: rounds[netip.Prefix]{pause: 5 * time.Millisecond, share: 2},
		refused: newBlockList(), unreachable: newBlockList(),
		session: 1, sweepAt: time.Now().Add(options.StaleAfter), readAt: time.Now(),
	}
	g.resolver.routes = g.routes
	news := make(chan News)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { speaker.Watch(ctx, news) })

	timer := time.NewTimer(0)
	defer timer.Stop()
	for progress, told := fib.Progress(), ""; ; {
		timer.Reset(time.Until(g.nextWork()))
		// Progress is of no interest while nothing waits, and a closed channel keeps until something does.
		interest := progress
		if !g.retries.awaitsProgress(len(g.waiting)) && !g.refused.awaitsProgress(len(g.refused.blocks)) {
			interest = nil
		}
		select {
		case <-ctx.Done():
			return
		case n := <-news:
			g.hear(n)
		case <-fib.Changed():
			g.readAt = time.Now()
		case <-interest:
			progress = fib.Progress()
			g.retries.wanted, g.refused.wanted = len(g.waiting) > 0, len(g.refused.blocks) > 0
		case <-timer.C:
		}
		if err := g.work(ctx); err != nil && ctx.Err() == nil {
			if err.Error() != told {
				g.Logger.Error("routes cannot be installed", "error", err)
			}
			g.readAt, told = time.Now().Add(errorPause), err.Error()
		} else if g.readAt.IsZero() {
			told = ""
		}
	}
}

func (g *guard) nextWork() time.Time {
	switch {
	case !g.readAt.IsZero():
		return g.readAt
	case len(g.fresh) > 0 || g.resolver.outdated:
		return time.Now()
	}
	return earliest(time.Now().Add(time.Hour), g.sweepAt, g.retries.next(), g.refused.next(), g.unreachable.next())
}

// work does at most a batch of each kind, so that none starves.
func (g *guard) work(ctx context.Context) error {
	if !g.readAt.IsZero() {
		if time.Now().Before(g.readAt) {
			return nil
		}
		if err := g.read(ctx); err != nil {
			return err
		}
	}
	if !g.sweepAt.IsZero() && !time.Now().Before(g.sweepAt) {
		g.sweep("timeout")
	}
	if g.resolver.outdated {
		g.resolveAgain()
	}
	batch := take(&g.fresh)
	slices.SortFunc(batch, netip.Prefix.Compare) // neighbours in the batch are then neighbours in every trie
	for _, p := range batch {
		e := g.routes[p]
		e.queued = false
		g.routes[p] = e
	}
	if err := g.decide(ctx, batch); err != nil {
		return err
	}
	err := g.retries.step(maps.Keys(g.waiting), func(batch []netip.Prefix) error { return g.decide(ctx, batch) })
	for _, list := range []*blockList{&g.unreachable, &g.refused} {
		if err == nil {
			err = list.step(maps.Keys(list.blocks), func(batch []Block) error { return g.review(ctx, list, batch) })
		}
	}
	return err
}

func (g *guard) hear(n News) {
	if n.Began {
		g.session++
		g.sweepAt = time.Now().Add(g.StaleAfter)
	}
	for p, paths := range n.Best {
		e, known := g.routes[p]
		if !known && len(paths) == 0 {
			continue
		}
		same := e.session != 0 && slices.Equal(e.paths, paths)
		e.paths, e.session = paths, g.session
		if same {
			g.routes[p] = e
			continue
		}
		g.resolver.noteChange(p)
		g.enqueue(p, e)
	}
	if n.Complete && !g.sweepAt.IsZero() {
		g.sweep("end-of-rib")
	}
	if n.Lost {
		g.session++
		g.sweepAt = earliest(g.sweepAt, time.Now().Add(g.StaleAfter))
	}
	for _, b := range n.Found {
		g.block(b, false)
	}
	for _, b := range n.Gone {
		g.lift(b, "the route has changed")
	}
}

// enqueue stores an entry, and has it looked at.
func (g *guard) enqueue(p netip.Prefix, e entry) {
	if !e.queued {
		g.fresh, e.queued = append(g.fresh, p), true
	}
	g.routes[p] = e
}

// sweep withdraws the routes that the present session has not confirmed.
func (g *guard) sweep(why string) {
	stale := 0
	for p, e := range g.routes {
		if e.session != g.session {
			stale++
			e.paths, e.session = nil, g.session
			g.resolver.noteChange(p)
			g.enqueue(p, e)
		}
	}
	g.sweepAt = time.Time{}
	g.Logger.Info("stale routes swept", "after", why, "routes", stale)
}

// read takes the table as the truth about what is installed.
func (g *guard) read(ctx context.Context) error {
	table, err := g.fib.Read(ctx)
	if err != nil {
		return err
	}
	g.readAt = time.Time{}
	for p, e := range g.routes {
		e.installed = nil
		g.routes[p] = e
	}
	for _, r := range table.Own {
		e, known := g.routes[r.Prefix]
		if !known && g.sweepAt.IsZero() {
			e.session = g.session // too late to be confirmed
		}
		e.installed = inOrder(r.NextHops)
		g.routes[r.Prefix] = e
	}
	g.resolver.setTable(table)
	return nil
}

// resolveAgain finds the routes whose next hops have moved, or that are not installed as they should be.
func (g *guard) resolveAgain() {
	g.resolver.forget()
	for p, e := range g.routes {
		if e.session == 0 && len(e.installed) > 0 {
			continue
		}
		if hops := g.nextHops(p, e.paths); len(e.paths) == 0 || g.waiting[p] != nil || !slices.Equal(hops, e.installed) {
			g.enqueue(p, e)
		}
	}
	g.resolver.settle()
	g.refused.wanted, g.unreachable.wanted = len(g.refused.blocks) > 0, len(g.unreachable.blocks) > 0
}
