package admission

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent/internal/changelog"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/randnet"
)

type accepting struct{}

func (accepting) Install(context.Context, dataplane.Batch) ([]error, error) { return nil, nil }

// guardOne returns one of two linked devices under a gate of its own.
func guardOne(t *testing.T, node network.Node, log changelog.Log) *Device {
	topology := network.NewTopology()
	a, errA := topology.AddDevice("a")
	b, errB := topology.AddDevice("b")
	topology.Link(topology.AddPort(a, "1"), topology.AddPort(b, "1"))
	g, err := New(network.Network{Topology: topology}, Options{Flusher: dataplane.Timer(0), Log: log, Logger: slog.New(slog.DiscardHandler)})
	if err := errors.Join(errA, errB, err); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Close)
	if err := g.SetPolicies(func(*network.Topology) ([]policy.Policy, error) {
		return []policy.Policy{{Name: "no-loops", Kind: policy.LoopFree}}, nil
	}); err != nil {
		t.Fatal(err)
	}
	d := g.Guard(node, func(context.Context) (func() []network.Rule, error) {
		return func() []network.Rule { return nil }, nil
	})
	if err := g.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	return d
}

// across changes the route that sends a prefix to the other device.
func across(t *testing.T, d *Device, op network.Op) error {
	rule := network.Rule{
		Table: network.Table(d.node), Match: packet.Match{Dst: netip.MustParsePrefix("10.9.0.0/24")},
		Action: network.Forward(network.Port(d.node + 1)),
	}
	results, err := d.Submit(t.Context(), Proposal{Target: accepting{}, Translate: func() []Update {
		return []Update{{Update: dataplane.Update{Changes: []network.Change{{Op: op, Rule: rule}}}}}
	}})
	return errors.Join(append(results, err)...)
}

// hookedLog runs before once, just ahead of an append, and fails appends with err if that is set.
type hookedLog struct {
	changelog.Log
	before func()
	err    error
}

func (l *hookedLog) Append(ctx context.Context, e changelog.Entry) error {
	if before := l.before; before != nil {
		l.before = nil
		before()
	}
	if l.err != nil {
		return l.err
	}
	return l.Log.Append(ctx, e)
}

func TestAnAgentThatLosesARaceVerifiesAgain(t *testing.T) {
	var shared changelog.Memory
	log, otherLog := &hookedLog{Log: shared.Join()}, shared.Join()
	a, b := guardOne(t, 0, log), guardOne(t, 1, otherLog)
	log.before = func() {
		if err := across(t, b, network.Insert); err != nil {
			t.Error(err)
		}
	}
	if r, ok := errors.AsType[*Refusal](across(t, a, network.Insert)); !ok || r.Cause != Violation {
		t.Fatalf("both halves of a loop were approved: %v", r)
	}
}

func TestNothingIsInstalledWithoutTheLog(t *testing.T) {
	log := &hookedLog{Log: new(changelog.Memory).Join()}
	d := guardOne(t, 0, log)
	log.err = errors.New("no quorum")
	if err := across(t, d, network.Insert); !errors.Is(err, log.err) || d.gate.verifier.Stats().Rules != 0 {
		t.Fatalf("got %v and %+v", err, d.gate.verifier.Stats())
	}
}

func TestNothingIsLeftOnceChangesHaveDrained(t *testing.T) {
	d := guardOne(t, 0, new(changelog.Memory).Join())
	for range 500 {
		if err := errors.Join(across(t, d, network.Insert), across(t, d, network.Delete)); err != nil {
			t.Fatal(err)
		}
	}
	left := func() int {
		d.gate.mu.Lock()
		defer d.gate.mu.Unlock()
		return len(d.ledger.records) + len(d.ledger.unsettled) + d.gate.verifier.Stats().Rules
	}
	for deadline := time.Now().Add(20 * time.Second); left() > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d things are left", left())
		}
	}
}

func TestACloneNumbersEverythingAlike(t *testing.T) {
	for seed := range uint64(100) {
		original := randnet.New(seed, randnet.Mix(seed, randnet.All)).Topology
		original.AddTable(original.Table(0).Device, "late")
		c, err := clone(original)
		if err != nil {
			t.Fatal(err)
		}
		for p := range network.Port(original.Ports()) {
			slices.Sort(original.Port(p).Feeders)
		}
		if !reflect.DeepEqual(c, original) {
			t.Fatalf("seed %d:\n%+v\n%+v", seed, c, original)
		}
	}
}
