package lab_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/plugins/format"
)

func playScenario(t *testing.T, name string, settings lab.Settings) lab.Result {
	t.Helper()
	netlabtest.ForTest(t)
	folder := t.TempDir()
	t.Setenv("INTERLOCK_LAB_DIR", folder)
	result, err := lab.Play(t.Context(), name, settings)
	if t.Logf("%+v", result); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(folder); len(left) > 0 {
		t.Errorf("%v was left behind", left)
	}
	if result.Sent < 10_000 || result.Delivered+result.Lost != result.Sent {
		t.Errorf("%d sent, %d delivered, %d lost", result.Sent, result.Delivered, result.Lost)
	}
	return result
}

func expectSafeMove(t *testing.T, result lab.Result) {
	t.Helper()
	first, last := result.Paths[0], result.Paths[len(result.Paths)-1]
	if !result.Harmless() || fmt.Sprint(first.Nodes, last.Nodes) != "[H1 T1 A1 C1 A3 T3 H3] [H1 T1 A2 C1 A4 T3 H3]" {
		t.Errorf("the flow did not move safely from the red path to the blue: %+v", result.Count)
	}
	if result.Flushes["markers"] == 0 {
		t.Errorf("no flush was observed: %v", result.Flushes)
	}
}

func TestGuardedMovesHarmNoPacket(t *testing.T) {
	for _, name := range []string{"reroute", "slow-link"} {
		t.Run(name, func(t *testing.T) { expectSafeMove(t, playScenario(t, name, lab.Settings{})) })
	}
}

func TestUnguardedRerouteLosesAndBypasses(t *testing.T) {
	if result := playScenario(t, "reroute", lab.Settings{Unguarded: true}); result.Lost == 0 || result.Bypassed == 0 {
		t.Errorf("%+v", result.Count)
	}
}

func TestTheRightOrderWithoutAFlushLetsPacketsBypass(t *testing.T) {
	// A machine that stalls between two writes for as long as the queue lasts has flushed it by chance.
	for range 3 {
		if playScenario(t, "slow-link", lab.Settings{Unguarded: true}).Bypassed > 0 {
			return
		}
	}
	t.Error("no packet bypassed the scrubbers")
}

func TestSlowLinkOnBMv2(t *testing.T) {
	if _, err := exec.LookPath(lab.SwitchProgram); err != nil {
		testenv.MissingPeer(t, lab.SwitchProgram+" on PATH")
	}
	// A bmv2 that waits for a processor drops packets by itself, and may then be flushed by the timer.
	result := playScenario(t, "slow-link", lab.Settings{Options: lab.Options{BMv2: true}})
	moved := slices.ContainsFunc(result.Paths, func(p lab.Path) bool { return p.Delivered && slices.Contains(p.Nodes, "A4") })
	if result.Bypassed+result.Looped > 0 || !moved || len(result.Flushes) == 0 {
		t.Errorf("%+v, flushes %v", result.Count, result.Flushes)
	}
}

func build(t *testing.T, text string) (*lab.Lab, error) {
	t.Helper()
	netlabtest.ForTest(t)
	doc, err := format.Parse("network.yaml", []byte(text), format.Options{})
	if err != nil {
		t.Fatal(err)
	}
	l, err := lab.Up(t.Context(), doc.Network, lab.Options{})
	if err == nil {
		t.Cleanup(l.Close)
	}
	return l, err
}

func TestEachFateIsToldFromRealPackets(t *testing.T) {
	l, err := build(t, `version: 1
hosts: {src: {}, fine: {address: 10.0.1.0/24}, six: {address: "fd06::/64"}, loop: {address: 10.0.2.1}, hole: {address: 10.0.3.1}}
devices:
  a: {rules: [{match: {ip.dst: 10.0.0.0/8}, out: "Gi0/0/1 long name"}, {match: {ip.dst: "::/0"}, out: "Gi0/0/1 long name"}, {match: {l4.dst: 23}, drop: true}]}
  b:
    rules:
      - {match: {ip.dst: 10.0.1.0/24}, out: 1}
      - {match: {ip.dst: "fd06::/64"}, out: eth1}
      - {match: {ip.dst: 10.0.2.0/24}, out: all}
      - {match: {ip.dst: 10.0.3.0/24}, out: 9}
links:
  - endpoints: [src, "a:lo"]
  - endpoints: ["a:Gi0/0/1 long name", "b:all"]
  - endpoints: ["b:1", fine]
  - endpoints: ["b:eth1", six]
  - endpoints: ["b:3", loop]
  - endpoints: ["b:4", hole]
`)
	if err != nil {
		t.Fatal(err)
	}
	if len(l.LeftOut) != 1 || !strings.Contains(l.LeftOut[0], "l4.dst=23") {
		t.Errorf("left out: %q", l.LeftOut)
	}
	for _, c := range []struct{ to, waypoint, path, fates string }{
		{"fine", "b", "[src a b fine]", "delivered"},
		{"fine", "loop", "[src a b fine]", "delivered bypassed"},
		{"six", "a", "[src a b six]", "delivered"},
		{"loop", "b", "[src a b a]", "lost looped"},
		{"hole", "loop", "[src a b]", "lost"},
	} {
		traffic, err := l.Send(lab.Flow{From: "src", To: c.to, PerSecond: 1000})
		if err != nil {
			t.Fatal(err)
		}
		if err := traffic.Await(t.Context(), 20); err != nil {
			t.Fatal(err)
		}
		count, err := traffic.Stop(c.waypoint)
		if err != nil || len(count.Paths) != 1 || fmt.Sprint(count.Paths[0].Nodes) != c.path {
			t.Errorf("to %s: %+v, %v", c.to, count, err)
		}
		for fate, n := range map[string]int{"delivered": count.Delivered, "lost": count.Lost, "looped": count.Looped, "bypassed": count.Bypassed} {
			if want := strings.Count(c.fates, fate) * count.Sent; n != want {
				t.Errorf("to %s: %d %s, not %d", c.to, n, fate, want)
			}
		}
	}
}

func TestAnAddressOfTheLabsOwnIsRefused(t *testing.T) {
	_, err := build(t, "version: 1\nhosts: {h: {address: 198.18.0.1}}\ndevices: {a: {}}\nlinks: [{endpoints: [h, \"a:1\"]}]\n")
	if err == nil || !strings.Contains(err.Error(), "198.18.0.0/15") {
		t.Error(err)
	}
}
