package order_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/reroute"
	"github.com/interlock-net/interlock/internal/twin"
)

var withSpareVLAN = order.Options{SpareTag: new(packet.VLAN)}

func betweenHosts() *reroute.Problem {
	p := reroute.NewProblem()
	must(p.Old.AddHost("H1"))
	must(p.Old.AddHost("H3"))
	return p
}

// moveBetweenHosts adds a flow from H1 to H3, which must arrive without a tag.
func moveBetweenHosts(p *reroute.Problem, from, to []string) *policy.Policy {
	p.Link("H1", from[0])
	wanted := p.Move(append(from, "H3"), append(to, "H3"))
	wanted.From, wanted.Match = p.Nodes("H1"), wanted.Match.And(packet.Exact(packet.VLAN, packet.Value{}))
	wanted.Header = new(packet.Match{}.And(packet.Exact(packet.VLAN, packet.Value{})))
	return wanted
}

func checkTwoPhase(t *testing.T, p *reroute.Problem, plan order.Plan) {
	t.Helper()
	if !plan.TwoPhase || plan.Minimal {
		t.Fatalf("%s: %s", plan.Outcome, summary(p.Old.Topology, plan))
	}
	if found := harm(p, roundsOf(p.Old.Topology, plan), 20/thinning); found != "" {
		t.Errorf("under %s: %s", summary(p.Old.Topology, plan), found)
	}
	state := twin.New(p.Old)
	for _, round := range plan.Rounds {
		state = must(state.Apply(round.Changes...))
	}
	if left := changesBetween(&reroute.Problem{Old: network.Network{Rules: state.Rules()}, New: p.New}); len(left) > 0 {
		t.Errorf("the plan does not end in the new state: %v", left)
	}
}

func TestTwoPhaseTagsOnlyTheFlowThatHasNoOrder(t *testing.T) {
	p := betweenHosts()
	moveBetweenHosts(p, path(red), path(blue)).LTL = ltl(p, "(F at(A1) & F at(A3)) | (F at(A2) & F at(A4))")
	moveBetweenHosts(p, path(red), path(green))
	p.Policies = append(p.Policies, policy.Policy{Name: "no-loops", Kind: policy.LoopFree}, policy.Policy{Name: "no-holes", Kind: policy.BlackHoleFree})
	plan := solve(t, p, withSpareVLAN)
	checkTwoPhase(t, p, plan)
	for _, round := range plan.Rounds {
		for i, c := range round.Changes {
			other := slices.Concat(p.Packets[1], make(packet.Packet, packet.VLAN))
			for _, tag := range []uint64{0, 1} {
				if other[packet.VLAN] = packet.Uint(tag); round.Positions[i] < 0 && c.Rule.Match.Contains(other) {
					t.Errorf("%s matches the flow that has an order", p.Old.DescribeRule(c.Rule))
				}
			}
		}
	}
}

func TestTwoPhaseFromADevice(t *testing.T) {
	p := redToBlueUnmixed()
	checkTwoPhase(t, p, solve(t, p, withSpareVLAN))
}

func TestTwoPhaseSettlesRandomImpossibleUpdates(t *testing.T) {
	needed := 0
	for seed := range uint64(30) {
		rng, p := rand.New(rand.NewPCG(seed, 0)), betweenHosts()
		shuffled := func() []string {
			inner := path("a b c d e")
			rng.Shuffle(len(inner), func(i, j int) { inner[i], inner[j] = inner[j], inner[i] })
			return slices.Concat(path("s"), inner, path("t"))
		}
		moveBetweenHosts(p, shuffled(), shuffled()).Via = [][]network.Node{p.Nodes("a")}
		moveBetweenHosts(p, shuffled(), shuffled()).Via = [][]network.Node{p.Nodes("b")}
		p.Policies = append(p.Policies, policy.Policy{Name: "no-loops", Kind: policy.LoopFree})
		if plan := solve(t, p, withSpareVLAN); plan.TwoPhase || plan.Outcome != order.Planned {
			needed++
			checkTwoPhase(t, p, plan)
		}
	}
	if needed < 3 {
		t.Errorf("only %d updates needed two phases", needed)
	}
}

func TestATagThatIsInUseIsRefused(t *testing.T) {
	p := redToBlueUnmixed()
	p.New.Rules[2].Action.Edits = []network.Edit{network.SetField(packet.VLAN, packet.Uint(7))}
	if _, err := order.Between(t.Context(), p.Old, p.New, p.Policies, withSpareVLAN); err == nil || !strings.Contains(err.Error(), "vlan is not spare: C1") {
		t.Errorf("got %v", err)
	}
}
