package gobgp

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/bgp"
)

// checkInterval is how often the blocks are compared with the daemon's policies and its received routes.
const checkInterval = 500 * time.Millisecond

// blocker keeps blocks in the daemon's import policy. Export policy would not do: it withdraws nothing.
type blocker struct {
	policies
	logger *slog.Logger
	due    chan struct{}

	mu      sync.Mutex
	changes map[bgp.Block]bool

	// The rest belongs to run.
	blocks map[statement]map[netip.Prefix]bool
	// replays holds the neighbours whose routes must pass the import policy again.
	replays map[netip.Addr]bool
	// last is the assignment as it was left, and borrowed is set while ours is in it without the operator's saying so.
	last     assignment
	borrowed bool
	// adopted is set once the blocks of an earlier run have been looked for, and intact while the daemon has just ours.
	adopted, intact bool
	// unchecked lists the blocks whose routes are still to be looked for in this round.
	unchecked []bgp.Block
}

func newBlocker(client api.GobgpApiClient, logger *slog.Logger) *blocker {
	return &blocker{
		policies: policies{client}, logger: logger, due: make(chan struct{}, 1),
		changes: map[bgp.Block]bool{}, blocks: map[statement]map[netip.Prefix]bool{}, replays: map[netip.Addr]bool{},
	}
}

func (b *blocker) set(block bgp.Block, blocked bool) {
	if !block.Neighbour.IsValid() {
		return // only a neighbour's routes can be replayed
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.changes[block] = blocked
	raise(b.due)
}

func (b *blocker) run(ctx context.Context, in *inbox) {
	b.intact, b.borrowed, b.last = false, false, assignment{}
	ticker := time.NewTicker(checkInterval)
	defer ticker.Stop()
	for check, lastError := false, ""; ; {
		began := time.Now()
		err := b.apply(ctx, in)
		if err == nil && check {
			err = b.findGone(ctx, in)
		}
		if err != nil && ctx.Err() == nil && err.Error() != lastError {
			b.logger.Error("blocks cannot be set, so refused routes may be advertised", "error", err)
		}
		if b.intact, lastError = err == nil, ""; err != nil {
			lastError = err.Error()
		}
		// A replay takes the daemon's main loop, which must have at least half of the time for its sessions.
		select {
		case <-time.After(time.Since(began)):
		case <-ctx.Done():
			return
		}
		select {
		case <-b.due:
			check = false
		case <-ticker.C:
			check = true
		case <-ctx.Done():
			return
		}
	}
}

func (b *blocker) apply(ctx context.Context, in *inbox) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	b.mu.Lock()
	idle := len(b.changes) == 0
	b.mu.Unlock()
	if idle && b.intact && len(b.blocks) == 0 && !b.last.first {
		return nil
	}
	now, err := b.assigned(ctx)
	if err == nil && b.last.first && !now.first {
		now, err = b.restore(ctx, now)
	}
	if err != nil {
		return err
	}
	if !b.intact || now.statements != len(b.blocks) || len(b.blocks) > 0 && (!now.first || now.rewrites != b.last.rewrites) {
		if err := b.rebuild(ctx, now, in); err != nil {
			return err
		}
	}
	if err := b.change(ctx, now); err != nil {
		return err
	}
	if needed := len(b.blocks) > 0; needed && !now.first || !needed && b.borrowed {
		now.first, b.borrowed = needed, needed
		if err := b.assign(ctx, now); err != nil {
			return err
		}
	}
	b.last = now
	return b.replay(ctx)
}

// restore mends what a reload of gobgpd's file does: on finding that the assignment names a policy that
// the file lacks, which is ours, it drops the operator's import policies too.
func (b *blocker) restore(ctx context.Context, now assignment) (assignment, error) {
	defined, err := b.defined(ctx)
	if err != nil || len(now.others) > 0 || slices.Contains(defined, policyName) {
		return now, err
	}
	was := assignment{fallback: b.last.fallback}
	was.others = slices.DeleteFunc(slices.Clone(b.last.others), func(name string) bool { return !slices.Contains(defined, name) })
	if len(was.others) == 0 && was.fallback == now.fallback {
		return now, nil
	}
	b.logger.Warn("import policies restored after a reload", "policies", was.others,
		"fix", "define an empty policy named "+policyName+", and list it first in import-policy-list")
	if err := b.assign(ctx, was); err != nil {
		return now, err
	}
	b.replays[netip.Addr{}] = true
	return b.assigned(ctx)
}

// rebuild replaces whatever blocks the daemon has by ours. The first time, it takes the daemon's as ours.
func (b *blocker) rebuild(ctx context.Context, now assignment, in *inbox) error {
	present, err := b.present(ctx)
	if err != nil {
		return err
	}
	for s, prefixes := range present {
		for _, p := range prefixes {
			if !b.adopted {
				b.record(bgp.Block{Prefix: p, Path: s.Path}, true)
				in.add(func(n *bgp.News) { n.Found = append(n.Found, bgp.Block{Prefix: p, Path: s.Path}) })
			}
		}
		b.replays[s.Neighbour] = true
		_ = b.remove(ctx, s) // a part may be missing, and one that stays makes the next step fail
	}
	b.adopted = true
	for s, prefixes := range b.blocks {
		b.replays[s.Neighbour] = true
		if err := b.setPrefixes(ctx, s, slices.Collect(maps.Keys(prefixes)), true); err != nil {
			return err
		}
		if err := b.add(ctx, s, now.rewrites); err != nil {
			return err
		}
	}
	return nil
}

// record reports whether anything changed.
func (b *blocker) record(block bgp.Block, blocked bool) bool {
	s := statementOf(block)
	switch {
	case b.blocks[s][block.Prefix] == blocked:
		return false
	case !blocked:
		if delete(b.blocks[s], block.Prefix); len(b.blocks[s]) == 0 {
			delete(b.blocks, s)
		}
	case b.blocks[s] == nil:
		b.blocks[s] = map[netip.Prefix]bool{block.Prefix: true}
	default:
		b.blocks[s][block.Prefix] = true
	}
	return true
}

// change makes the changes that have been asked for. All are recorded first, so that a rebuild can make up for an error.
func (b *blocker) change(ctx context.Context, now assignment) error {
	b.mu.Lock()
	changes := b.changes
	b.changes = map[bgp.Block]bool{}
	b.mu.Unlock()
	type edit struct {
		existed        bool
		added, removed []netip.Prefix
	}
	edits := map[statement]*edit{}
	for block, blocked := range changes {
		s := statementOf(block)
		existed := b.blocks[s] != nil
		if !b.record(block, blocked) {
			continue
		}
		if b.replays[s.Neighbour] = true; edits[s] == nil {
			edits[s] = &edit{existed: existed}
		}
		if e := edits[s]; blocked {
			e.added = append(e.added, block.Prefix)
		} else {
			e.removed = append(e.removed, block.Prefix)
		}
	}
	for s, e := range edits {
		err := b.setPrefixes(ctx, s, e.added, true)
		switch {
		case err != nil:
		case b.blocks[s] == nil:
			err = b.remove(ctx, s)
		case e.existed:
			err = b.setPrefixes(ctx, s, e.removed, false)
		default:
			err = b.add(ctx, s, now.rewrites)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// replay has the daemon choose again, and tell its neighbours. The zero address stands for all.
func (b *blocker) replay(ctx context.Context) error {
	for neighbour := range b.replays {
		address := "all"
		if neighbour.IsValid() {
			address = neighbour.String()
		}
		_, err := b.client.ResetPeer(ctx, &api.ResetPeerRequest{Address: address, Soft: true, Direction: api.ResetPeerRequest_IN})
		if err != nil && !isUnknownNeighbour(err) {
			return err
		}
		delete(b.replays, neighbour)
	}
	return nil
}

func isUnknownNeighbour(err error) bool {
	return strings.HasSuffix(status.Convert(err).Message(), "doesn't exist")
}

// findGone reports some of the blocks whose routes have been withdrawn or changed, of which the watch tells nothing.
func (b *blocker) findGone(ctx context.Context, in *inbox) error {
	if len(b.unchecked) == 0 {
		for s, prefixes := range b.blocks {
			for p := range prefixes {
				if p.IsValid() {
					b.unchecked = append(b.unchecked, bgp.Block{Prefix: p, Path: s.Path})
				}
			}
		}
	}
	n := min(len(b.unchecked), prefixesPerCall)
	asked := map[statement][]*api.TableLookupPrefix{}
	gone := map[bgp.Block]bool{}
	for _, block := range b.unchecked[:n] {
		s := statementOf(block)
		asked[s], gone[block] = append(asked[s], &api.TableLookupPrefix{Prefix: block.Prefix.String()}), true
	}
	b.unchecked = b.unchecked[n:]
	for s, prefixes := range asked {
		stream, err := b.client.ListPath(ctx, &api.ListPathRequest{
			TableType: api.TableType_ADJ_IN, Name: s.Neighbour.String(), Family: s.family(), Prefixes: prefixes,
		})
		err = each(stream, err, func(answer *api.ListPathResponse) {
			for _, p := range answer.GetDestination().GetPaths() {
				if prefix, _ := prefixOf(p); b.last.rewrites || nextHopOf(p) == s.NextHop {
					delete(gone, bgp.Block{Prefix: prefix, Path: s.Path})
				}
			}
		})
		if err != nil && !isUnknownNeighbour(err) {
			return err
		}
	}
	if len(gone) > 0 {
		in.add(func(n *bgp.News) { n.Gone = slices.AppendSeq(n.Gone, maps.Keys(gone)) })
	}
	return nil
}
