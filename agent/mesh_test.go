package agent_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// A mesh has a link between every two of its switches: port k of each leads to sk. The host "in" is at s1,
// and the host "out", which has the addresses p, is at port 99 of the last switch.
const (
	meshSize = 6
	toOut    = 99
	inToOut  = "{name: in-out, from: in, to: out}"
)

// routes holds the port to which each switch of a mesh sends p.
type routes map[int]int

// along returns the routes of a path from s1 through those switches to the last.
func along(path ...int) routes {
	r, from := routes{meshSize: toOut}, 1
	for _, next := range append(slices.Clone(path), meshSize) {
		r[from], from = next, next
	}
	return r
}

func switchName(n int) string { return fmt.Sprint("s", n) }

// file returns a network file of the mesh with these routes.
func (r routes) file() string {
	var file strings.Builder
	fmt.Fprintf(&file, "version: 1\nhosts: {in: {address: 10.0.1.1}, out: {address: %s}}\ndevices:\n", p)
	for n := 1; n <= meshSize; n++ {
		if r[n] == 0 {
			fmt.Fprintf(&file, "  s%d: {}\n", n)
		} else {
			fmt.Fprintf(&file, "  s%d: {rules: [{match: {ip.dst: %s}, out: %d}]}\n", n, p, r[n])
		}
	}
	fmt.Fprintf(&file, "links:\n  - endpoints: [in, 's1:98']\n  - endpoints: [out, 's%d:%d']\n", meshSize, toOut)
	for a := 1; a <= meshSize; a++ {
		for b := a + 1; b <= meshSize; b++ {
			fmt.Fprintf(&file, "  - endpoints: ['s%d:%d', 's%d:%d']\n", a, b, b, a)
		}
	}
	return file.String()
}

// updatesTo returns the update of each switch whose route differs in next.
func (r routes) updatesTo(next routes) map[string]*p4v1.Update {
	updates := map[string]*p4v1.Update{}
	for n := 1; n <= meshSize; n++ {
		switch name := switchName(n); {
		case r[n] == next[n]:
		case r[n] == 0:
			updates[name] = insert(route(p, next[n]))
		case next[n] == 0:
			updates[name] = remove(route(p, r[n]))
		default:
			updates[name] = modify(route(p, next[n]))
		}
	}
	return updates
}

// startMesh returns a mesh that has the routes, and whose agent serves its API.
func startMesh(t testing.TB, first routes, options testbed.Options) *rig {
	t.Helper()
	options.Network, options.Settings = first.file(), options.Settings+"\napi: 0"
	if options.Policy == "" {
		options.Policy = policies(noLoops, inToOut)
	}
	inserts := routes{}.updatesTo(first)
	options.Prepare = func(name string, sw *memswitch.Switch) error {
		if inserts[name] == nil {
			return nil
		}
		return sw.Apply(inserts[name])
	}
	return start(t, options)
}

func portOf(e *p4v1.Entity) int {
	return int(e.GetTableEntry().GetAction().GetAction().GetParams()[1].GetValue()[0])
}

// routes returns what the switches of a mesh hold.
func (r *rig) routes() routes {
	held := routes{}
	for n := 1; n <= meshSize; n++ {
		for _, e := range r.Switches[switchName(n)].Installed() {
			held[n] = portOf(e)
		}
	}
	return held
}

func (r *rig) wantRoutes(want routes) {
	r.t.Helper()
	if got := r.routes(); fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Fatalf("the routes are %v, want %v", got, want)
	}
}

func (r *rig) operator() apiv1.AgentClient {
	r.t.Helper()
	return apiv1.NewAgentClient(r.dial(r.Agent.APIAddress()).Conn)
}

// story is all that a call to Apply or Commit has said.
type story struct {
	*apiv1.Result
	// events has each plan as its rounds' devices, with "|" for a flush, and each step.
	events []string
	err    error
}

func hear(stream grpc.ServerStreamingClient[apiv1.ApplyResponse], err error) (s story) {
	for err == nil {
		var event *apiv1.ApplyResponse
		event, err = stream.Recv()
		switch e := event.GetEvent().(type) {
		case *apiv1.ApplyResponse_Plan:
			var rounds []string
			for _, round := range e.Plan.GetRounds() {
				var devices []string
				for _, c := range round.GetChanges() {
					devices = append(devices, c.GetDevice())
				}
				if rounds = append(rounds, strings.Join(devices, "+")); round.GetFlush() {
					rounds = append(rounds, "|")
				}
			}
			s.events = append(s.events, fmt.Sprint(rounds))
		case *apiv1.ApplyResponse_Step:
			s.events = append(s.events, fmt.Sprint(e.Step.GetKind(), e.Step.GetRound()))
		case *apiv1.ApplyResponse_Result:
			s.Result = e.Result
		}
	}
	if !errors.Is(err, io.EOF) {
		s.err = err
	}
	return s
}

func (r *rig) apply(network string) story {
	r.t.Helper()
	return hear(r.operator().Apply(r.t.Context(), &apiv1.ApplyRequest{Network: network}))
}

func (r *rig) applyAsync(ctx context.Context, next routes) <-chan story {
	done, client := make(chan story, 1), r.operator()
	go func() { done <- hear(client.Apply(ctx, &apiv1.ApplyRequest{Network: next.file()})) }()
	return done
}

// want checks the outcome, and that the reason has all the words.
func (s story) want(t testing.TB, outcome apiv1.Result_Outcome, words ...string) story {
	t.Helper()
	if s.err != nil || s.GetOutcome() != outcome || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(s.GetReason(), w) }) {
		t.Fatalf("got %v %v after %q, want %v with %q", s.err, s.Result, s.events, outcome, words)
	}
	return s
}

func (s story) wantEvents(t testing.TB, want ...string) {
	t.Helper()
	if !slices.Equal(s.events, want) {
		t.Fatalf("the events are %q, want %q", s.events, want)
	}
}
