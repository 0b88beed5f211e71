package agent_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// A controller writes at random while links fail. Each update that is not refused also goes to a switch that the
// controller has to itself, and must have the same outcome there. The real tables are judged after every update.
func TestControllerIsAsIfAloneWhileRepairsKeepThePolicy(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			newDouble(t, seed).play(75)
		})
	}
}

// double is a kite under repair, beside one that only the controller writes to.
type double struct {
	*rig
	random     *rand.Rand
	alone      map[string]*memswitch.Switch
	mendsLoops bool

	mu sync.Mutex
	// down is at most one link, without which h2 can still be reached. The others say what must hold after each update.
	down       []string
	delivering bool
	loopFree   bool
}

func newDouble(t *testing.T, seed uint64) *double {
	loops := []string{noLoops, mendLoops}[seed%2]
	d := &double{
		rig:    startKite(t, testbed.Options{Policy: policies(loops, mendH1ToH2), Settings: "drain: 0s\nrepair: {solver: none, deadline: 20s}"}),
		random: rand.New(rand.NewPCG(seed, 9)), alone: map[string]*memswitch.Switch{}, delivering: true, loopFree: true, mendsLoops: loops == mendLoops,
	}
	for name, sw := range d.Switches {
		own, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic()})
		check(t, err)
		t.Cleanup(own.Close)
		for _, e := range sw.Installed() {
			check(t, own.Apply(insert(e)))
		}
		d.alone[name] = own
		sw.OnWrite(d.applyAndJudge(sw))
	}
	return d
}

func (d *double) applyAndJudge(sw *memswitch.Switch) memswitch.WriteHook {
	return func(_ context.Context, request *p4v1.WriteRequest, _ func() error) error {
		d.mu.Lock()
		defer d.mu.Unlock()
		slots := make([]*p4v1.Error, len(request.GetUpdates()))
		for i, u := range slices.Backward(request.GetUpdates()) {
			outcome, _ := entry.Slots(sw.Apply(u), 1)
			slots[i] = outcome[0]
			if path := d.pathToH2(d.down...); d.delivering && !strings.HasSuffix(path, "h2") {
				d.t.Errorf("after %v, h1's packets take %q", u, path)
			}
			if loop := d.loop(); loop != "" && d.loopFree {
				d.t.Errorf("after %v, there is the loop %s", u, loop)
			}
		}
		return entry.WriteError(slots)
	}
}

func (d *double) play(steps int) {
	prefixes := []string{h2Route, h2Route, toH2, "10.0.0.0/16"}
	ports := map[string][]int{"s1": {toS2, toS3, toS4}, "s2": {toHost, toHost, toS1, toS3}, "s3": {toS1, toS2, toS4}, "s4": {toS1, toS3}}
	for step := range steps {
		if step%15 == 7 {
			d.flap()
		}
		name := kiteSwitches[d.random.IntN(len(kiteSwitches))]
		e := route(prefixes[d.random.IntN(len(prefixes))], append(ports[name], testbed.Drop)[d.random.IntN(len(ports[name])+1)])
		e.GetTableEntry().Metadata = []byte{byte(step)}
		d.write(name, []func(*p4v1.Entity) *p4v1.Update{insert, insert, modify, modify, modify, remove}[d.random.IntN(6)](e))
		for _, name := range kiteSwitches {
			d.wantView(name, d.alone[name].Installed()...)
		}
	}
	if d.log.count("repaired") == 0 {
		d.t.Error("no repair was made")
	}
	// Once nothing asks for them, the repairs go without a trace.
	d.mu.Lock()
	d.delivering, d.loopFree = false, false
	d.mu.Unlock()
	check(d.t, d.WriteFile("policy.yaml", policies("{name: none, kind: loop-free, on-violation: alarm}")))
	check(d.t, d.Agent.Reload())
	d.awaitNoOverlay()
}

func (d *double) write(name string, u *p4v1.Update) {
	slots, listed := entry.Slots(d.send(name, u), 1)
	if !listed {
		d.t.Fatalf("%s: %v failed as a whole", name, u)
	}
	got := codes.Code(slots[0].GetCanonicalCode())
	if got == refused {
		return
	}
	if want, _ := entry.Slots(d.alone[name].Apply(u), 1); got != codes.Code(want[0].GetCanonicalCode()) {
		d.t.Fatalf("%s: %v got %v, and on a switch of its own %v", name, u, slots[0], want[0])
	}
}

// flap fails a link, or restores the one that is down, and waits until that has been repaired.
func (d *double) flap() {
	links := []string{"s1:3", "s1:3", "s1:4", "s2:4", "s3:5"}
	d.mu.Lock()
	link, up := links[d.random.IntN(len(links))], len(d.down) > 0
	if d.delivering, d.loopFree = false, false; up {
		link, d.down = d.down[0], nil
	} else {
		d.down = []string{link}
	}
	d.mu.Unlock()
	check(d.t, d.Agent.SetUp(link, up))
	eventually(d.t, fmt.Sprint("a repair after ", link, " up=", up), func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.delivering = strings.HasSuffix(d.pathToH2(d.down...), "h2")
		// A link that comes back may close a loop, which stays unless its policy asks for a repair.
		d.loopFree = d.loop() == ""
		return d.delivering && (d.loopFree || !d.mendsLoops)
	})
}

// loop returns a path that loops, or "".
func (d *double) loop() string {
	for _, name := range kiteSwitches {
		for _, address := range []string{"10.0.2.2", "10.0.2.9", "10.0.9.9"} {
			if path := fly(d.tables, name, address, d.down...); strings.HasSuffix(path, "loop") {
				return address + ": " + path
			}
		}
	}
	return ""
}
