package agent_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// nested are prefixes that hide each other, and probes has an address for each set that they tell apart.
var (
	nested = []string{"10.0.0.0/8", "10.9.0.0/16", p, "10.9.1.0/24", q}
	probes = []string{"10.1.0.1", "10.9.9.1", "10.9.0.1", "10.9.1.1", "10.8.0.1"}
)

// nextSwitch is the wiring of the triangle.
var nextSwitch = map[string]map[byte]string{"s1": {2: "s2", 3: "s3"}, "s2": {2: "s1", 3: "s3"}, "s3": {2: "s1", 3: "s2"}}

// walk follows an address through what the switches really hold, without any of the agent's code.
// It returns the switch that hands it to a host, "loop", or "" if it is dropped.
func (r *rig) walk(at string, address netip.Addr) string {
	for range len(nextSwitch) {
		longest, port := int32(-1), byte(0)
		for _, e := range r.Switches[at].Installed() {
			lpm := e.GetTableEntry().GetMatch()[0].GetLpm()
			if base, _ := netip.AddrFromSlice(lpm.GetValue()); netip.PrefixFrom(base, int(lpm.GetPrefixLen())).Contains(address) && lpm.GetPrefixLen() > longest {
				longest, port = lpm.GetPrefixLen(), 0
				if parameters := e.GetTableEntry().GetAction().GetAction().GetParams(); len(parameters) > 0 {
					port = parameters[1].GetValue()[0]
				}
			}
		}
		if port == 1 {
			return at
		}
		if at = nextSwitch[at][port]; at == "" {
			return ""
		}
	}
	return "loop"
}

// wantSafe fails the test if a packet loops, or gets from h1 to h3.
func (r *rig) wantSafe() {
	for _, probe := range probes {
		for name := range nextSwitch {
			if end := r.walk(name, netip.MustParseAddr(probe)); end == "loop" || name == "s1" && end == "s3" {
				r.t.Errorf("%s from %s ends in %s", probe, name, end)
			}
		}
	}
}

func randomUpdate(random *rand.Rand) *p4v1.Update {
	kinds := []func(*p4v1.Entity) *p4v1.Update{insert, insert, modify, modify, remove}
	return kinds[random.IntN(len(kinds))](route(nested[random.IntN(len(nested))], []int{testbed.Drop, 1, 1, 2, 2, 3, 3}[random.IntN(7)]))
}

// The switches apply each batch in a random order, fail some updates and lose some answers, while three controllers
// write at once. The network is judged after every single update.
func TestNoStateOfTheSwitchesEverBreaksAPolicy(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := start(t, testbed.Options{Policy: policies(noLoops, h1NotToH3), Settings: "drain: 1ms\nmax-wait: 10ms"})
			var world sync.Mutex
			chaos, applied := rand.New(rand.NewPCG(seed, 0)), 0
			for _, sw := range r.Switches {
				sw.OnWrite(func(_ context.Context, request *p4v1.WriteRequest, _ func() error) error {
					world.Lock()
					defer world.Unlock()
					slots := make([]*p4v1.Error, len(request.GetUpdates()))
					for _, i := range chaos.Perm(len(slots)) {
						if chaos.IntN(8) == 0 {
							slots[i] = entry.Slot(status.Error(codes.ResourceExhausted, "full"))
							continue
						}
						outcome, _ := entry.Slots(sw.Apply(request.GetUpdates()[i]), 1)
						if slots[i] = outcome[0]; slots[i] == nil {
							applied++
							r.wantSafe()
						}
					}
					if len(slots) > 0 && chaos.IntN(15) == 0 {
						return status.Error(codes.Unavailable, "the answer is lost")
					}
					return entry.WriteError(slots)
				})
			}
			var controllers sync.WaitGroup
			for i, name := range []string{"s1", "s2", "s3"} {
				controllers.Go(func() {
					random := rand.New(rand.NewPCG(seed, uint64(i+1)))
					for range 60 {
						batch := make([]*p4v1.Update, 1+random.IntN(5))
						for i := range batch {
							batch[i] = randomUpdate(random)
						}
						_ = r.send(name, batch...) // any answer will do
					}
				})
			}
			controllers.Wait()
			if refusals := r.log.count("update refused", `"cause":"violation"`); applied < 50 || refusals < 5 {
				t.Errorf("only %d updates were applied and %d refused", applied, refusals)
			}
		})
	}
}

// The other direction: one at a time, an update is refused only if it would really do harm.
func TestOnlyHarmfulUpdatesAreRefused(t *testing.T) {
	r, twin := start(t, testbed.Options{Settings: "drain: 0s"}), start(t, testbed.Options{Settings: "mode: observe"})
	random := rand.New(rand.NewPCG(1, 1))
	for range 400 {
		name, u := fmt.Sprint("s", 1+random.IntN(3)), randomUpdate(random)
		sw := twin.Switches[name]
		before := sw.Installed()
		fails, harms := sw.Apply(u) != nil, false
		for _, probe := range probes {
			harms = harms || twin.walk(name, netip.MustParseAddr(probe)) == "loop"
		}
		slots, _ := entry.Slots(r.send(name, u), 1)
		if entry.Failed(slots[0]) != (fails || harms) || (codes.Code(slots[0].GetCanonicalCode()) == refused) != harms {
			t.Fatalf("%s: %v got %v, though fails=%v and harms=%v", name, u, slots[0], fails, harms)
		}
		if !harms {
			continue
		}
		for _, e := range sw.Installed() {
			check(t, sw.Apply(remove(e)))
		}
		for _, e := range before {
			check(t, sw.Apply(insert(e)))
		}
	}
}
