package agent_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/flightsim"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

// flight records what the switches of a mesh apply and when the agent flushes, to run packets through it afterwards.
type flight struct {
	mu    sync.Mutex
	steps []flightStep
	// skipFlushes makes a flush return without waiting for any packet.
	skipFlushes bool
}

// flightStep is an update, or else a flush.
type flightStep struct {
	device string
	update *p4v1.Update
}

func (f *flight) note(s flightStep) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.steps = append(f.steps, s)
}

func (f *flight) Flush(context.Context, network.Node, []packet.Match) error {
	if !f.skipFlushes {
		f.note(flightStep{})
	}
	return nil
}

func (f *flight) start(t *testing.T, first routes, policy, settings string) *rig {
	t.Helper()
	options := testbed.Options{Policy: policy, Settings: settings}
	options.Agent.Flusher = f
	r := startMesh(t, first, options)
	for name, sw := range r.Switches {
		sw.OnUpdate(func(u *p4v1.Update) error {
			if u.GetEntity() != nil {
				f.note(flightStep{name, u})
			}
			return nil
		})
	}
	return r
}

// harm replays the steps in many interleavings with packets, and returns the first violation, if any.
func (f *flight) harm(t *testing.T, first routes, policy string) []flightsim.Violation {
	t.Helper()
	doc, err := format.Parse("network.yaml", []byte(first.file()), format.Options{})
	check(t, err)
	policies, err := policyfile.Parse("policy.yaml", []byte(policy), doc.Topology)
	check(t, err)
	probe, err := doc.Fields.ParsePacket("ip.src=10.0.1.1,ip.dst=10.9.0.1")
	check(t, err)
	f.mu.Lock()
	defer f.mu.Unlock()
	sim := flightsim.New(doc.Network, policies, []packet.Packet{probe}, 1)
	for range 20 {
		sim.Restart()
		for _, s := range f.steps {
			if sim.Wander(); s.update == nil {
				sim.Flush()
			} else {
				check(t, sim.Apply(s.change(doc.Topology)))
			}
		}
		if sim.Wander(); len(sim.Violations()) > 0 {
			return sim.Violations()[:1]
		}
		sim.Flush()
	}
	if sim.Finished() == 0 {
		t.Fatal("no packet was judged")
	}
	return sim.Violations()
}

func (s flightStep) change(t *network.Topology) network.Change {
	node, _ := t.FindNode(s.device)
	c := network.Change{Op: network.Delete, Rule: network.Rule{Table: t.Node(node).Tables[0], Priority: 24, Match: packet.Match{Dst: netip.MustParsePrefix(p)}}}
	if s.update.GetType() != p4v1.Update_DELETE {
		port, _ := t.FindPort(node, strconv.Itoa(portOf(s.update.GetEntity())))
		c.Op, c.Rule.Action = network.Put, network.Forward(port)
	}
	return c
}

// randomReroute returns two paths that both pass s2.
func randomReroute(random *rand.Rand) (first, next routes) {
	path := func() routes {
		others := []int{3, 4, 5}
		random.Shuffle(len(others), func(i, k int) { others[i], others[k] = others[k], others[i] })
		others = others[:1+random.IntN(len(others))]
		return along(slices.Insert(others, random.IntN(len(others)+1), 2)...)
	}
	return path(), path()
}

// sendAll makes the writes at once, as a controller does that knows of no order.
func (r *rig) sendAll(updates map[string]*p4v1.Update) (allAccepted bool) {
	var answers []<-chan error
	for device, u := range updates {
		answers = append(answers, r.async(device, u))
	}
	allAccepted = true
	for _, answer := range answers {
		allAccepted = <-answer == nil && allAccepted
	}
	return allAccepted
}

func TestNoPacketInFlightComesToHarm(t *testing.T) {
	const seeds = 8
	const viaWaypoint = "{name: guarded, from: in, to: out, via: [s2]}"
	// Holds that wait for each other end in their fallback, which is safe too.
	policy := policies(holding(noLoops, "deadline: 500ms"), holding(viaWaypoint, "deadline: 500ms"))
	held, planned, naiveHarm := 0, 0, 0
	for seed := range uint64(seeds) {
		random := rand.New(rand.NewPCG(seed, 0))
		first, next := randomReroute(random)
		updates := first.updatesTo(next)
		t.Run(fmt.Sprint("held/", seed), func(t *testing.T) {
			f := new(flight)
			if r := f.start(t, first, policy, ""); r.sendAll(updates) {
				r.wantRoutes(next)
				held += min(r.log.count("update released"), 1)
			}
			if harm := f.harm(t, first, policy); len(harm) > 0 {
				t.Errorf("from %v to %v: %v", first, next, harm)
			}
		})
		t.Run(fmt.Sprint("applied/", seed), func(t *testing.T) {
			f := new(flight)
			r := f.start(t, first, policy, "")
			if s := r.apply(next.file()); s.GetOutcome() != apiv1.Result_IMPOSSIBLE {
				s.want(t, apiv1.Result_APPLIED)
				r.wantRoutes(next)
				planned++
			}
			if harm := f.harm(t, first, policy); len(harm) > 0 {
				t.Errorf("from %v to %v: %v", first, next, harm)
			}
		})
		naive := new(flight)
		for _, device := range slices.Sorted(maps.Keys(updates)) {
			naive.note(flightStep{device, updates[device]})
		}
		naiveHarm += len(naive.harm(t, first, policy))
	}
	t.Logf("of %d reroutes, %d were completed by holds and %d by plans; the naive order did harm in %d", seeds, held, planned, naiveHarm)
	if held == 0 || planned < seeds/2 || naiveHarm < seeds/2 {
		t.Error("the reroutes show too little")
	}
}

func TestPacketsComeToHarmIfHoldsDoNotWaitForThem(t *testing.T) {
	policy := policies(holding(inToOut))
	f := &flight{skipFlushes: true}
	if !f.start(t, viaS2, policy, "").sendAll(viaS2.updatesTo(viaS3)) || len(f.harm(t, viaS2, policy)) == 0 {
		t.Error("the right order did no harm without its flush")
	}
}
