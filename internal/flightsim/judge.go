package flightsim

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/twin"
)

func (s *Sim) report(f *family, aspect twin.Aspect, hops []twin.Hop) {
	v := Violation{Policy: f.Name, Aspect: aspect, Packet: s.packets[f.packet]}
	for _, h := range hops {
		v.Path = append(v.Path, s.topology.Node(h.Node).Name)
	}
	s.violations = append(s.violations, v)
}

// finish judges a packet once its last copy has gone.
func (s *Sim) finish(f *family) {
	s.finished++
	if f.Kind == policy.Reach && !f.arrived && f.made <= maxCopies+s.topology.Nodes() {
		s.report(f, twin.Unreachable, f.lastStranded)
	}
}

// end judges the path of one copy. One that meets an unknown action gets the benefit of the doubt.
func (s *Sim) end(f *flight, hops []twin.Hop, end twin.End) {
	arrives := end == twin.Delivered && slices.Contains(f.target, hops[len(hops)-1].Node) ||
		len(f.target) == 0 && (end == twin.Delivered || end == twin.Exited)
	if f.arrived = f.arrived || arrives || end == twin.Uncertain; !arrives {
		f.lastStranded = hops
	}
	fail := func(aspect twin.Aspect, failed bool) {
		if failed {
			s.report(f.family, aspect, hops)
		}
	}
	switch {
	case end == twin.Uncertain:
	case f.Kind == policy.LoopFree:
		fail(twin.Loop, end == twin.Looped)
	case f.Kind == policy.BlackHoleFree:
		fail(twin.BlackHole, end == twin.DeadPort || end == twin.NoRule && len(hops) > 1)
	case f.Kind == policy.Isolate:
		fail(twin.Leak, arrives)
	case end == twin.Looped:
		fail(twin.Temporal, f.LTL != nil)
	case f.Filter == nil || twin.Fits(f.Filter, hops):
		fail(twin.Temporal, f.LTL != nil && !twin.Satisfies(f.LTL, hops))
		if arrives {
			fail(twin.Bypass, bypasses(&f.Constraints, hops))
			fail(twin.TooLong, f.MaxHops > 0 && s.devicesOn(hops) > f.MaxHops)
			fail(twin.WrongPath, f.Path != nil && !twin.Fits(f.Path, hops))
			fail(twin.WrongHeader, f.Header != nil && !twin.Matches(*f.Header, hops[len(hops)-1].Header))
		}
	}
}

func bypasses(c *policy.Constraints, hops []twin.Hop) bool {
	via := c.Via
	for i, h := range hops {
		if len(via) > 0 && slices.Contains(via[0], h.Node) {
			via = via[1:]
		}
		next := network.Node(-1)
		if i+1 < len(hops) {
			next = hops[i+1].Node
		}
		if slices.ContainsFunc(c.Follows, func(s policy.Succession) bool {
			return slices.Contains(s.First, h.Node) && !slices.Contains(s.Then, next)
		}) {
			return true
		}
	}
	return len(via) > 0
}

func (s *Sim) devicesOn(hops []twin.Hop) (devices int) {
	for _, h := range hops {
		if !s.topology.Node(h.Node).Host {
			devices++
		}
	}
	return devices
}
