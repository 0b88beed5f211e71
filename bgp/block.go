package bgp

import (
	"context"
	"log/slog"
	"net/netip"
	"time"
)

// A block lasts at least firstDamping, and twice as long each time that it returns within memory, up to maxDamping.
const (
	firstDamping = 200 * time.Millisecond
	maxDamping   = 5 * time.Minute
	memory       = 2 * maxDamping
)

type blockState uint8

const (
	// lifted blocks are remembered for their damping.
	lifted blockState = iota
	// planned blocks are of next hops that may yet become reachable, as while a table is loaded.
	planned
	inForce
)

type block struct {
	state blockState
	// until is when to forget, make or think of lifting the block, by its state.
	until   time.Time
	damping time.Duration
	// multipath is set if the path was refused as one of several.
	multipath bool
}

// blockList is blocks, and the pace at which they are reviewed.
type blockList struct {
	blocks map[Block]*block
	rounds[Block]
}

func newBlockList() blockList {
	return blockList{map[Block]*block{}, rounds[Block]{pause: 20 * time.Millisecond, share: 4}}
}

func (g *guard) listOf(b Block) *blockList {
	if b.Prefix.IsValid() {
		return &g.refused
	}
	return &g.unreachable
}

func (g *guard) isBlocked(p netip.Prefix, path Path) bool {
	return g.stateOf(Block{p, path}) == inForce || g.stateOf(Block{Path: path}) == inForce
}

func (g *guard) stateOf(b Block) blockState {
	if known := g.listOf(b).blocks[b]; known != nil {
		return known.state
	}
	return lifted
}

func (g *guard) setState(b Block, state blockState, lasts time.Duration) *block {
	list := g.listOf(b)
	known := list.blocks[b]
	if known == nil {
		known = new(block)
		list.blocks[b] = known
	}
	known.state, known.until = state, time.Now().Add(lasts)
	list.by(known.until)
	return known
}

func (g *guard) block(b Block, multipath bool) {
	damping := firstDamping
	if known := g.listOf(b).blocks[b]; known != nil {
		damping = min(max(damping, 2*known.damping), maxDamping)
	}
	made := g.setState(b, inForce, damping)
	made.damping, made.multipath = damping, multipath
	g.speaker.SetBlocked(b, true)
}

// noteUnreachable has a next hop that leads nowhere blocked for all prefixes at once.
func (g *guard) noteUnreachable(path Path) {
	b := Block{Path: path}
	if g.stateOf(b) != lifted {
		return
	}
	grace := g.MaxHold / 2
	if g.resolver.lost[path] {
		grace = 0
	}
	g.setState(b, planned, grace)
}

func (g *guard) lift(b Block, why string) {
	if g.stateOf(b) != inForce {
		return
	}
	g.setState(b, lifted, memory)
	g.speaker.SetBlocked(b, false)
	g.log.note(slog.LevelInfo, "block lifted", b.attributes("reason", why)...)
	// The speaker has nothing to say of a path that it could not block.
	if e, known := g.routes[b.Prefix]; known {
		g.enqueue(b.Prefix, e)
	}
	g.resolver.outdated = g.resolver.outdated || !b.Prefix.IsValid()
}

// review makes, lifts and forgets the blocks whose time has come.
func (g *guard) review(ctx context.Context, list *blockList, batch []Block) error {
	var tried []Block
	var trials []Route
	for _, b := range batch {
		known, hops := list.blocks[b], g.resolver.resolve(b.Path)
		switch {
		case known.state == planned && len(hops) > 0:
			g.setState(b, lifted, memory)
		case time.Now().Before(known.until):
			list.by(known.until)
		case known.state == lifted:
			delete(list.blocks, b)
		case known.state == planned:
			g.log.note(slog.LevelWarn, "next hop unreachable", b.attributes()...)
			g.block(b, false)
		case len(hops) == 0:
		case !b.Prefix.IsValid():
			g.lift(b, "the next hop is reachable")
		default:
			if known.multipath {
				hops = union(g.routes[b.Prefix].installed, hops)
			}
			tried, trials = append(tried, b), append(trials, Route{b.Prefix, hops})
		}
	}
	if len(trials) == 0 {
		return nil
	}
	safe, err := g.fib.Probe(ctx, trials)
	for i := range safe {
		if safe[i] {
			g.lift(tried[i], "the route is safe")
		}
	}
	return err
}
