package repair_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
)

const (
	ring    = "hp-a a-b b-d d-e e-c c-a h1-b h2-d"
	square  = "h1-a a-b a-c b-d c-d d-hp"
	noLoops = "{name: loops, kind: loop-free}"
	h1ToP   = "{name: reach, from: h1, to: hp}"
)

func TestStagedKeepsThePurposeOfTheWrite(t *testing.T) {
	for _, c := range []struct {
		name, links, routes, write string
		policies                   []string
		want                       string
	}{
		{"a loop is cut elsewhere", ring, "a>hp b>a d>b e>c c>a", "b>d", []string{noLoops}, "-d>b"},
		{"or rerouted if it must arrive", ring, "a>hp b>a d>b e>c c>a", "b>d", []string{noLoops, h1ToP}, "-d>b +d>e"},
		{"a deleted edge stays out", square, "a>b b>d c>d d>hp", "!a", []string{h1ToP}, "+a>c"},
		{"a written drop is avoided", square, "a>b b>d c>d d>hp", "b>", []string{h1ToP}, "-a>b +a>c"},
		{"a drop at the source can only be undone", square, "a>b b>d c>d d>hp", "a>", []string{h1ToP}, "impossible reach undo"},
		{"and so can the last hop", square, "a>b b>d c>d d>hp", "!d", []string{h1ToP}, "impossible reach undo"},
		{"and a bypass at the source", square, "a>b b>d c>d d>hp", "a>c", []string{"{name: fw, from: h1, to: hp, via: [b], max-hops: 3}"}, "impossible fw undo"},
		{"an old fault is left alone", ring + " h3-e", "a>hp b>a d>b", "!d", []string{"{name: all, from: [h1, h3], to: hp}"}, ""},
		{"and is no excuse for a new one", square + " h3-e e-d", "a>b b>d c>d d>hp", "!b", []string{"{name: all, from: [h1, h3], to: hp}"}, "-a>b +a>c"},
		{"a hole gets a way on", square, "b>d d>hp", "a>c", []string{"{name: holes, kind: black-hole-free}"}, "+c>d"},
		{"a failed link is avoided", ring, "a>hp b>a d>b e>c c>a", "a-b", []string{noLoops, h1ToP}, "-b>a +b>d -d>b +d>e"},
		{"a failure is no write to undo", square, "a>b b>d c>d d>hp", "d-hp", []string{h1ToP}, "impossible reach"},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := newLab(t, c.links, c.routes, c.policies...).stage(c.write)
			l.expect(repair.New(l.Verifier, repair.Options{}).Staged(t.Context()), c.want)
		})
	}
}

func TestAll(t *testing.T) {
	for _, c := range []struct {
		name, links, routes string
		policies            []string
		want                string
	}{
		{"the edge that loops share", "a-b b-c c-a b-d d-a", "a>b b>c,d c>a d>a", []string{noLoops}, "-a>b"},
		{"the edge out of the destination", "a-b b-c c-a c-hp", "a>b b>c c>a", []string{noLoops}, "-c>a"},
		{"a loop with no exit", "h1-a a-b hp-z", "a>b b>a", []string{noLoops, h1ToP}, "impossible reach"},
		{"every branch must arrive", square, "a>b,c b>d c> d>hp", []string{h1ToP, "{name: short, from: h1, to: hp, via: [b]}"}, "-a>c"},
		{"a second path", square, "a>b b>d d>hp", []string{"{name: two, from: h1, to: hp, paths: 2}"}, "+a>c +c>d"},
		{"a third path", square, "a>b b>d d>hp", []string{"{name: three, from: h1, to: hp, paths: 3}"}, "impossible three"},
		{"a shorter path", ring, "a>hp b>d d>e e>c c>a", []string{"{name: near, from: h1, to: hp, shortest: true}"}, "-b>d +b>a"},
		{"a waypoint on a stick", "h1-a a-fw a-hp", "a>hp", []string{noLoops, "{name: fw, from: h1, to: hp, via: [fw]}"}, "-a>hp +a>fw +fw>a"},
		{"isolation spares a neighbour", square + " h2-a", "a>b b>d d>hp", []string{"{name: apart, from: h1, to: hp, paths: 0}"}, "-h1>a"},
		{"and needs no port without one", square, "a>b b>d d>hp", []string{"{name: apart, from: h1, to: hp, paths: 0}"}, "-a>b"},
		{"two sources are told apart", square + " h2-a", "a>b b>d c>d d>hp",
			[]string{"{name: left, from: h1, to: hp, via: [b]}", "{name: right, from: h2, to: hp, via: [c]}"}, "-a>b +a>c"},
		{"only the policies in conflict are named", square, "a>b b>d d>hp",
			[]string{noLoops, h1ToP, "{name: holes, kind: black-hole-free}", "{name: apart, from: h1, to: hp, paths: 0}"}, "impossible reach apart"},
		{"a formula that held is kept", "h1-a a-b a-c b-d c-d d-hp", "b>d c>d d>hp", []string{h1ToP, `{name: f, from: h1, to: hp, ltl: "G !at(b)"}`}, "+a>c"},
		{"and a path expression is met", square, "a>b b>d c>d d>hp", []string{`{name: p, from: h1, to: hp, path: "h1 . c .* hp"}`}, "-a>b +a>c"},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := newLab(t, c.links, c.routes, c.policies...)
			l.expect(repair.New(l.Verifier, repair.Options{}).All(t.Context()), c.want)
		})
	}
}

func TestOnlyEditableDevicesChange(t *testing.T) {
	l := newLab(t, square, "a>b c>d d>hp", h1ToP)
	allBut := func(names ...string) repair.Options {
		return repair.Options{Table: func(d network.Node) (network.Table, bool) {
			return l.topology.Node(d).Tables[0], !slices.Contains(names, l.topology.Node(d).Name)
		}}
	}
	l.expect(repair.New(l.Verifier, allBut()).All(t.Context()), "+b>d")
	l.expect(repair.New(l.Verifier, allBut("b")).All(t.Context()), "-a>b +a>c")
	l.expect(repair.New(l.Verifier, allBut("a", "b")).All(t.Context()), "impossible reach")
}

func TestDestinationOnly(t *testing.T) {
	options := repair.Options{DestinationOnly: true}
	l := newLab(t, square, "a>b b>d c>d d>hp", "{name: web, from: h1, to: hp, match: {ip.proto: tcp}, via: [c]}")
	r := repair.New(l.Verifier, options).All(t.Context())
	if l.expect(r, "-a>b +a>c"); len(r.Changes) != 1 || r.Changes[0].Op != network.Modify || len(r.Changes[0].Rule.Match.Terms) > 0 {
		t.Errorf("the changes are not one plain route: %v", r.Changes)
	}
	l = newLab(t, square+" h2-a", "a>b b>d d>hp", "{name: apart, from: h1, to: hp, paths: 0}")
	l.expect(repair.New(l.Verifier, options).All(t.Context()), "impossible apart")
}

func TestToleratedPoliciesAreNeitherRepairedNorBroken(t *testing.T) {
	options := repair.Options{Tolerates: func(p *policy.Policy) bool { return p.Name == "alarm" }}
	l := newLab(t, ring, "a>hp b>a d>b e>c c>a", noLoops, "{name: alarm, from: h1, to: hp}").stage("b>d")
	l.expect(repair.New(l.Verifier, options).Staged(t.Context()), "-d>b")
	l = newLab(t, square, "b>d c>d d>hp", h1ToP, "{name: alarm, from: h1, to: b, paths: 0}")
	l.expect(repair.New(l.Verifier, options).All(t.Context()), "+a>c")
}

func TestSalvageRepairsWhatItCan(t *testing.T) {
	l := newLab(t, square+" h2-b", "a>b b>d c>d d>hp", "{name: all, from: [h1, h2], to: hp}").stage("a-b b-d")
	l.expect(repair.New(l.Verifier, repair.Options{}).Staged(t.Context()), "impossible all")
	l.expect(repair.New(l.Verifier, repair.Options{Salvage: true}).Staged(t.Context()), "impossible all -a>b +a>c")
}

func TestWhatIsNotUnderstoodProvesNothing(t *testing.T) {
	unknown := func(l *lab, device string) *lab {
		rule := l.route(device)
		rule.Action = &network.Action{Verb: network.Unknown, Reason: "it is stale"}
		if err := l.Apply(network.Change{Op: network.Put, Rule: rule}); err != nil {
			t.Fatal(err)
		}
		l.Commit()
		return l
	}
	l := unknown(newLab(t, square, "c>d d>hp", h1ToP), "b")
	l.expect(repair.New(l.Verifier, repair.Options{}).All(t.Context()), "+a>c")
	l = unknown(newLab(t, square, "b>d c>d", h1ToP), "d")
	l.expect(repair.New(l.Verifier, repair.Options{}).All(t.Context()), "undecided")
}

type solverFunc func(context.Context) (repair.Solution, error)

func (f solverFunc) Solve(ctx context.Context, _ []byte) (repair.Solution, error) { return f(ctx) }

func TestAFailingSolverProvesNothing(t *testing.T) {
	for name, s := range map[string]solverFunc{
		"crashes":  func(context.Context) (repair.Solution, error) { return repair.Solution{}, errors.New("it crashed") },
		"gives up": func(context.Context) (repair.Solution, error) { return repair.Solution{}, nil },
		"talks nonsense": func(context.Context) (repair.Solution, error) {
			return repair.Solution{Values: map[string]float64{"y": 1}, Proven: true}, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, square, "d>hp", h1ToP)
			l.expect(repair.New(l.Verifier, repair.Options{Solver: s}).With(repair.Methods{NoGraphs: true}).All(t.Context()), "undecided")
		})
	}
}

func TestTheIntegerProgramProvesAConflict(t *testing.T) {
	l := newLab(t, square+" h2-a", "a>b b>d d>hp", "{name: left, from: h1, to: hp, via: [b]}", "{name: right, from: h2, to: hp, via: [c]}")
	options := repair.Options{Solver: cbc(t), DestinationOnly: true}
	l.expect(repair.New(l.Verifier, options).With(repair.Methods{NoGraphs: true}).All(t.Context()), "impossible left right")
}

// A network on which the bounds do not meet still gets the heuristic's repair, which claims nothing.
func TestPastTheDeadlineTheHeuristicServes(t *testing.T) {
	for seed := range uint64(500) {
		ctx, cancel := context.WithCancel(t.Context())
		late := solverFunc(func(context.Context) (repair.Solution, error) {
			cancel()
			return repair.Solution{}, nil
		})
		p := newPuzzle(seed)
		r := repair.New(verifier(t, p.network(), p.policies), repair.Options{Solver: late}).With(repair.Methods{Rivals: 1 << 26}).All(ctx)
		interrupted := ctx.Err() != nil
		if cancel(); interrupted && r.Cost() > 1 {
			if compare(t, seed, p, p.cheapest(deepest), r); r.Minimal || !strings.Contains(r.Reason, "time") {
				t.Errorf("seed %d: minimal is %v, because %q", seed, r.Minimal, r.Reason)
			}
			return
		}
	}
	t.Error("no network needed the solver")
}

// An access list on a loop cuts its class into thousands of pieces.
func TestAShreddedClassGetsARouteIfThatHarmsNothing(t *testing.T) {
	for _, c := range []struct {
		routes string
		plain  bool
	}{{"a>b b>a", true}, {"a>b b>a,hp", false}} {
		l := newLab(t, "a-b b-hp", c.routes, noLoops)
		for i := range uint64(24) {
			deny := l.route("a>")
			if !c.plain {
				// The listed packets take the edge that the repair cuts, and arrive.
				deny = l.route("b>hp")
			}
			deny.Priority, deny.Match = int32(100+i), deny.Match.And(packet.Exact(packet.L4Src, packet.Uint(i*2731)), packet.Exact(packet.L4Dst, packet.Uint(i*997)))
			if err := l.Apply(network.Change{Op: network.Insert, Rule: deny}); err != nil {
				t.Fatal(err)
			}
		}
		onlyA := func(d network.Node) (network.Table, bool) { return l.topology.Node(d).Tables[0], d == l.node("a") }
		r := repair.New(l.Verifier, repair.Options{Table: onlyA}).All(t.Context())
		if r.Verdict != repair.Possible || r.Cost() != 1 || c.plain != (len(r.Changes) == 1) {
			t.Errorf("%s: %v at cost %d in %d changes: %s", c.routes, r.Verdict, r.Cost(), len(r.Changes), r.Reason)
		}
	}
}

// Each rung of the ladder sends to both nodes of the next, so there are far too many paths to cut one by one.
func TestWideECMPIsFunnelledToItsWaypoints(t *testing.T) {
	links, routes := "h1-s s-a0 s-b0 a60-t b60-t t-hp", "s>a0,b0 a60>t b60>t t>hp"
	for i := range 60 {
		for _, side := range []string{"a", "b"} {
			links += fmt.Sprintf(" %[1]s%[2]d-a%[3]d %[1]s%[2]d-b%[3]d", side, i, i+1)
			routes += fmt.Sprintf(" %[1]s%[2]d>a%[3]d,b%[3]d", side, i, i+1)
		}
	}
	l := newLab(t, links, routes, "{name: chain, from: h1, to: hp, via: [a10, b20, a40]}")
	// The first repair found must be that good: the long search for a better one is cut off.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if r := repair.New(l.Verifier, repair.Options{Progress: func(int, int) { cancel() }}).All(ctx); r.Verdict != repair.Possible || r.Cost() != 6 {
		t.Errorf("%v at cost %d, want two edges for each waypoint: %s", r.Verdict, r.Cost(), r.Reason)
	}
}

func TestDisjointPathsThatCannotMeetTheirConditionsNeedNoSolver(t *testing.T) {
	const pods = "h1-t1 hp-t3 t1-a1 t1-a2 t2-a1 t2-a2 t3-a3 t3-a4 t4-a3 t4-a4 a1-c1 a2-c1 a3-c1 a4-c1 a1-c2 a2-c2 a3-c2 a4-c2 c1-fw"
	for _, conditions := range []string{"via: [c2, a4], max-hops: 5", "via: [fw]"} {
		l := newLab(t, pods, "t1>a1 a1>c1 c1>a3 a3>t3 t3>hp", noLoops,
			"{name: web, from: h1, to: hp, "+conditions+"}", "{name: two, from: h1, to: hp, paths: 2}")
		l.expect(repair.New(l.Verifier, repair.Options{}).All(t.Context()), "impossible web two")
	}
}
