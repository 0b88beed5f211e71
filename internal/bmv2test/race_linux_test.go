package bmv2test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The nested prefixes that random writes use, and an address in each region that they mark out.
var (
	nested = []string{"default", "0.0.0.0/0", "10.8.0.0/16", "10.8.1.0/24", "10.8.1.1/32"}
	probes = []string{"10.7.0.1", "10.8.0.1", "10.8.1.2", "10.8.1.1"}
)

const loopPolicy = "policies: [{name: no-loops, kind: loop-free}]"

// routes is the port for each prefix of each switch. Port 0 drops.
type routes map[string]map[string]uint64

func (r routes) apply(name string, u *p4v1.Update) {
	e, prefix := u.GetEntity().GetTableEntry(), "0.0.0.0/0"
	if e.GetIsDefaultAction() {
		prefix = "default"
	}
	for _, m := range e.GetMatch() {
		prefix = netip.PrefixFrom(netip.AddrFrom4([4]byte(m.GetLpm().GetValue())), int(m.GetLpm().GetPrefixLen())).String()
	}
	if u.GetType() == p4v1.Update_DELETE {
		delete(r[name], prefix)
		return
	}
	r[name][prefix] = 0
	if params := e.GetAction().GetAction().GetParams(); len(params) > 0 {
		r[name][prefix] = uint64(params[1].GetValue()[0])
	}
}

// routes reads what the real switches hold.
func (p *pod) routes() routes {
	r := routes{}
	for name, s := range p.switches {
		r[name] = map[string]uint64{}
		found, err := s.read(entry.Table(&p4v1.TableEntry{}), entry.Table(&p4v1.TableEntry{IsDefaultAction: true}))
		must(p.t, err)
		for _, e := range found.GetEntities() {
			r.apply(name, &p4v1.Update{Entity: e})
		}
	}
	return r
}

// loops walks each probe from each switch.
func (p *pod) loops(r routes) bool {
	for _, probe := range probes {
		for at := range r {
			for hops := 0; r[at] != nil; hops++ {
				if hops > len(r) {
					return true
				}
				port := r[at]["default"]
				for _, prefix := range nested[1:] {
					if out, ok := r[at][prefix]; ok && netip.MustParsePrefix(prefix).Contains(netip.MustParseAddr(probe)) {
						port = out
					}
				}
				at, _, _ = strings.Cut(p.peers[fmt.Sprintf("%s-p%d", at, port)], "-")
			}
		}
	}
	return false
}

func randomRoute(random *rand.Rand) *p4v1.Update {
	op := []p4v1.Update_Type{p4v1.Update_INSERT, p4v1.Update_MODIFY, p4v1.Update_DELETE}[random.IntN(3)]
	action := drop()
	if port := random.Uint64N(5); port > 0 {
		action = forward(port)
	}
	return route(op, nested[random.IntN(len(nested))], action)
}

func isRefusal(slot *p4v1.Error) bool {
	return slot.GetCanonicalCode() == int32(codes.FailedPrecondition)
}

func TestExactlyTheLoopingWritesAreRefused(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			p, random, refused := newPod(t, "basic", "drain: 1ms", loopPolicy), rand.New(rand.NewPCG(seed, 0)), 0
			for step := range 300 {
				name, update := fmt.Sprint("s", 1+random.IntN(4)), randomRoute(random)
				err := p.switches[name].write(update)
				slots, ok := entry.Slots(err, 1)
				r := p.routes()
				if !ok || p.loops(r) {
					t.Fatalf("step %d: %s answered %s to %v, and now there is %v", step, name, explain(err), update, r)
				}
				if isRefusal(slots[0]) {
					refused++
					if r.apply(name, update); !p.loops(r) {
						t.Fatalf("step %d: %v has no loop, yet %s", step, r, explain(err))
					}
				}
			}
			if refused == 0 {
				t.Error("no write was refused, which proves little")
			}
		})
	}
}

func TestRacingControllersLeaveNoLoop(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			p, random := newPod(t, "basic", "drain: 1ms", loopPolicy), rand.New(rand.NewPCG(seed, 0))
			for round := range 100 {
				var writers sync.WaitGroup
				for _, name := range slices.Repeat([]string{"s1", "s2", "s3", "s4"}, 2) {
					batch := make([]*p4v1.Update, 1+random.IntN(4))
					for i := range batch {
						batch[i] = randomRoute(random)
					}
					writers.Go(func() {
						err := p.switches[name].write(batch...)
						if _, ok := entry.Slots(err, len(batch)); !ok {
							t.Errorf("round %d: %v", round, err)
						}
					})
				}
				writers.Wait()
				if r := p.routes(); p.loops(r) {
					t.Fatalf("round %d left a loop: %v", round, r)
				}
			}
		})
	}
}
