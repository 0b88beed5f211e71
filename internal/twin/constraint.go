package twin

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// condition is one of a policy's constraints, as a test of a whole path.
type condition struct {
	aspect Aspect
	part   int
	// stray is set if it speaks of the paths that do not arrive, and not of those that do.
	stray bool
	// counts is set if a third lap of a cycle could break it where two did not.
	counts bool
	met    func(Path) bool
}

func (t *trip) conditions(p *policy.Policy) []condition {
	var all []condition
	if len(p.Via) > 0 {
		all = append(all, condition{aspect: Bypass, met: func(path Path) bool { return passes(path, p.Via) }})
	}
	for i, s := range p.Follows {
		all = append(all, condition{aspect: Bypass, part: 1 + i, met: func(path Path) bool { return follows(path, s) }})
	}
	// A path that has circled stands for all the longer ones, unless one path is all that is asked for.
	endless := func(path Path) bool { return path.circled && p.Filter == nil && p.Kind != policy.Exists }
	if p.MaxHops > 0 {
		all = append(all, condition{aspect: TooLong, met: func(path Path) bool {
			return !endless(path) && t.devicesOn(path) <= p.MaxHops
		}})
	}
	if p.Shortest {
		fewest := t.fewestDevices()
		all = append(all, condition{aspect: TooLong, part: 1, met: func(path Path) bool { return t.devicesOn(path) <= fewest }})
	}
	if p.Path != nil {
		all = append(all, condition{aspect: WrongPath, counts: true, met: func(path Path) bool { return accepts(p.Path, path) }})
	}
	if p.Header != nil {
		all = append(all, condition{aspect: WrongHeader, met: func(path Path) bool {
			return Matches(*p.Header, path.Hops[len(path.Hops)-1].Header)
		}})
	}
	for i, f := range conjuncts(p.LTL) {
		met := func(path Path) bool { return Satisfies(f, path.Hops) }
		all = append(all,
			condition{aspect: Temporal, part: 2 * i, counts: true, met: met},
			condition{aspect: Temporal, part: 2*i + 1, counts: true, stray: true, met: met})
	}
	return all
}

func (t *trip) twoLaps() (paths []Path, complete bool) {
	if t.walks == nil {
		t.walks, t.allWalks = t.paths(2)
	}
	return t.walks, t.allWalks
}

func (t *trip) everyPath(c condition, filter *policy.Pattern) Status {
	paths, complete := t.twoLaps()
	concerns := func(path Path) bool { return path.End != Looped && path.End != Uncertain && path.arrived != c.stray }
	for _, path := range paths {
		if concerns(path) && accepts(filter, path) && !c.met(path) {
			return Violated
		}
	}
	if !complete || (c.counts || filter != nil) && slices.ContainsFunc(paths, func(path Path) bool {
		return path.circled && concerns(path)
	}) {
		return Unsure
	}
	return t.status(false)
}

func arrivesAfterCircling(path Path) bool { return path.arrived && path.circled }

func somePath(trips []*trip, good func(*trip, Path) bool) Status {
	uncertain, unsure := false, false
	for _, t := range trips {
		paths, complete := t.twoLaps()
		if slices.ContainsFunc(paths, func(path Path) bool { return path.arrived && good(t, path) }) {
			return Holds
		}
		uncertain = uncertain || t.mayEnd(Uncertain)
		unsure = unsure || !complete || slices.ContainsFunc(paths, arrivesAfterCircling)
	}
	if unsure {
		return Unsure
	}
	return statusOfLack(true, uncertain)
}

func passes(path Path, waypoints [][]network.Node) bool {
	for _, hop := range path.Hops {
		if len(waypoints) > 0 && slices.Contains(waypoints[0], hop.Node) {
			waypoints = waypoints[1:]
		}
	}
	return len(waypoints) == 0
}

func follows(path Path, s policy.Succession) bool {
	for i, hop := range path.Hops {
		if slices.Contains(s.First, hop.Node) && (i+1 == len(path.Hops) || !slices.Contains(s.Then, path.Hops[i+1].Node)) {
			return false
		}
	}
	return true
}

func (t *trip) devicesOn(path Path) int {
	n := 0
	for _, hop := range path.Hops {
		if !t.isHost(hop.Node) {
			n++
		}
	}
	return n
}

// fewestDevices returns the fewest devices on a way over live links, whatever the rules say.
func (t *trip) fewestDevices() int {
	fewest := t.topology.Nodes()
	best := map[network.Node]int{}
	var explore func(at network.Node, devices int, first bool)
	explore = func(at network.Node, devices int, first bool) {
		if !t.isHost(at) {
			devices++
		}
		if !first && (slices.Contains(t.target, at) || len(t.target) == 0 && t.isHost(at)) {
			fewest = min(fewest, devices)
			return
		}
		if known, seen := best[at]; seen && known <= devices || !first && t.isHost(at) {
			return
		}
		best[at] = devices
		for _, port := range t.topology.Node(at).Ports {
			if len(t.target) == 0 && t.isExit(port) {
				fewest = min(fewest, devices)
			}
			for _, peer := range t.receivers(port) {
				explore(t.topology.Port(peer).Node, devices, false)
			}
		}
	}
	explore(t.start.node, 0, true)
	return fewest
}
