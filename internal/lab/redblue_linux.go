package lab

import (
	"context"
	"net/netip"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// redToBlue is the example of McClurg et al., "Efficient Synthesis of Network Updates". Packets from H1 to H3 move from
// the red path, T1 A1 C1 A3 T3, to the blue one, T1 A2 C1 A4 T3. Each must pass A2 or A3, which scrub them.
const redToBlue = `version: 1
hosts:
  H1: {address: 10.0.1.1}
  H3: {address: 10.0.3.1}
devices:
  T1: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 2}]}
  A1: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 2}]}
  A2: {}
  C1: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 3}]}
  A3: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 2}]}
  A4: {}
  T3: {rules: [{match: {ip.dst: 10.0.3.0/24}, out: 1}]}
links:
  - endpoints: [H1, "T1:1"]
  - endpoints: ["T1:2", "A1:1"]
  - endpoints: ["T1:3", "A2:1"]
  - endpoints: ["A1:2", "C1:1"]
  - endpoints: ["A2:2", "C1:2"]
  - endpoints: ["C1:3", "A3:1"]
  - endpoints: ["C1:4", "A4:1"]
  - endpoints: ["A3:2", "T3:2"]
  - endpoints: ["A4:2", "T3:3"]
  - endpoints: ["T3:1", H3]
`

const scrubbed = `version: 1
policies:
  - {name: scrubbed, from: H1, to: H3, ltl: "F (at(A2) | at(A3))", on-violation: hold, deadline: 1m}
`

// fallback is the timer for a kernel that takes no probes. It must outlast the longest backlog.
const fallback = "drain: 2s\n"

const (
	// minPackets are sent in each run, and packetsPerStep in each state that the controller leaves the network in.
	minPackets     = 10_000
	packetsPerStep = 200
)

var towardH3 = netip.MustParsePrefix("10.0.3.0/24")

// The writes of the move.
var (
	fillA2  = Step{p4v1.Update_INSERT, "A2", "C1", towardH3}
	fillA4  = Step{p4v1.Update_INSERT, "A4", "T3", towardH3}
	turnT1  = Step{p4v1.Update_MODIFY, "T1", "A2", towardH3}
	turnC1  = Step{p4v1.Update_MODIFY, "C1", "A4", towardH3}
	clearA1 = Step{p4v1.Update_DELETE, "A1", "", towardH3}
	clearA3 = Step{p4v1.Update_DELETE, "A3", "", towardH3}
)

// move is the red-to-blue move under way.
type move struct {
	*Run
	controller *Controller
	traffic    *Traffic
}

// perSecond is a rate that the devices keep up with on a busy machine.
func (r *Run) perSecond() int {
	if r.BMv2 {
		return 600
	}
	return 6000
}

// startMove returns once packets flow on the red path.
func startMove(ctx context.Context, r *Run) (*move, error) {
	a, err := r.StartAgent(ctx, scrubbed, fallback+r.AgentDevices(AnyPort))
	if err != nil {
		return nil, err
	}
	m := &move{Run: r}
	if m.controller, err = r.Control(ctx, a); err != nil {
		return nil, err
	}
	if m.traffic, err = r.Send(Flow{From: "H1", To: "H3", PerSecond: r.perSecond()}); err != nil {
		return nil, err
	}
	return m, m.traffic.Await(ctx, packetsPerStep)
}

func (m *move) write(ctx context.Context, s Step) error {
	m.Tell("%v: sent", s)
	err := m.controller.Write(ctx, s)
	if err == nil {
		m.Tell("%v: installed", s)
	}
	return err
}

func (m *move) finish(ctx context.Context) (Count, error) {
	if err := m.traffic.Await(ctx, max(minPackets, m.traffic.Sent()+packetsPerStep)); err != nil {
		return Count{}, err
	}
	return m.traffic.Stop("A2", "A3")
}
