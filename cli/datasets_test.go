package cli

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/interlock-net/interlock/internal/cidr"
	"github.com/interlock-net/interlock/internal/testenv"
)

// These types follow the expected.json of the public data sets, which was computed by brute force.
type (
	expectedLoops struct {
		CIDRs       []netip.Prefix `json:"cidrs"`
		EverLooping *expectedLoops `json:"ever_looping"`
		Creating    []int          `json:"updates_creating_a_loop"`
	}
	expectedState struct {
		After     int           `json:"after_updates"`
		Rules     int           `json:"rules"`
		Hairpin   expectedLoops `json:"hairpin"`
		NoHairpin expectedLoops `json:"no_hairpin"`
	}
	expectedResults struct {
		Snapshot    *expectedState   `json:"snapshot"`
		Incremental *expectedResults `json:"incremental"`
		Updates     int              `json:"updates"`
		Ignored     int              `json:"updates_ignored"`
		Checkpoints []expectedState  `json:"checkpoints"`
		WholeTrace  expectedState    `json:"whole_trace"`
	}
)

type loopMeaning bool

func (noHairpin loopMeaning) flag() string {
	return "--no-hairpin=" + strconv.FormatBool(bool(noHairpin))
}

func (noHairpin loopMeaning) of(state expectedState) expectedLoops {
	if noHairpin {
		return state.NoHairpin
	}
	return state.Hairpin
}

func readExpected(t *testing.T, set string) (want expectedResults) {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, set, "expected.json"))
	if err == nil {
		err = json.Unmarshal(data, &want)
	}
	if err != nil {
		t.Fatal(err)
	}
	return want
}

// runForJSON runs the command as a process of its own, and returns its exit status.
func runForJSON(t *testing.T, result any, args ...string) int {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("interlock", append(args, "--json")...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "GORACE=atexit_sleep_ms=0"), &stderr
	out, failure := cmd.Output()
	if err := json.Unmarshal(out, result); err != nil || cmd.ProcessState.ExitCode() > 1 {
		t.Fatalf("%v: %v, %v\n%s", args, failure, err, &stderr)
	}
	return cmd.ProcessState.ExitCode()
}

// looping returns the addresses that check finds to loop, and the number of rules.
func looping(t *testing.T, args ...string) ([]netip.Prefix, int) {
	t.Helper()
	var got struct {
		Violations []findingJSON
		Network    sizeJSON
	}
	status := runForJSON(t, &got, append([]string{"check"}, args...)...)
	var all []netip.Prefix
	for _, v := range got.Violations {
		all = append(all, v.Destinations...)
		dst := netip.MustParseAddr(v.Packet["ip.dst"])
		last := len(v.Path) - 1
		if v.Kind != "loop" || !slices.Contains(v.Path[:last], v.Path[last]) || !slices.ContainsFunc(v.Destinations, func(p netip.Prefix) bool { return p.Contains(dst) }) {
			t.Errorf("%v: this is no witness of a loop: %+v", args, v)
		}
	}
	if status != min(len(all), 1) {
		t.Errorf("%v: exit status %d with %d looping prefixes", args, status, len(all))
	}
	return cidr.Merge(all), got.Network.Rules
}

func expectLoops(t *testing.T, want expectedState, meaning loopMeaning, args ...string) {
	t.Helper()
	got, rules := looping(t, append(args, meaning.flag())...)
	if wanted := meaning.of(want).CIDRs; !slices.Equal(got, wanted) || rules != want.Rules {
		t.Errorf("%v: got %d rules and loops for %s\nwant %d and %s", args, rules, someOf(got), want.Rules, someOf(wanted))
	}
}

func expectReplay(t *testing.T, path string, want expectedResults, meaning loopMeaning) {
	t.Helper()
	for _, point := range want.Checkpoints {
		expectLoops(t, point, meaning, path, "--after", strconv.Itoa(point.After))
	}
	var got replayJSON
	status := runForJSON(t, &got, "replay", path, meaning.flag())
	whole := meaning.of(want.WholeTrace)
	if status != 1 || got.Updates != want.Updates || got.Ignored != want.Ignored || !slices.Equal(got.Violating, whole.Creating) {
		t.Errorf("exit status %d, %d updates, %d ignored, loops after %s\nwant 1, %d, %d, %s",
			status, got.Updates, got.Ignored, someOf(got.Violating), want.Updates, want.Ignored, someOf(whole.Creating))
	}
	ever, _ := looping(t, path, "--after", "0", meaning.flag())
	for _, w := range got.Witnesses {
		ever = append(ever, w.Destinations...)
	}
	if ever = cidr.Merge(ever); !slices.Equal(ever, whole.EverLooping.CIDRs) {
		t.Errorf("ever looping: got %s\nwant %s", someOf(ever), someOf(whole.EverLooping.CIDRs))
	}
}

func TestDataSetsGiveTheirKnownAnswers(t *testing.T) {
	for _, path := range []string{"stanford-noacl", "internet2-updates/data.tar.gz", "b4-updates/", "internet2-full-fib/data.tar.gz"} {
		for _, meaning := range []loopMeaning{false, true} {
			set, _ := filepath.Split(path)
			if set == "" {
				set = path
			}
			t.Run(filepath.Clean(set)+meaning.flag(), func(t *testing.T) {
				t.Parallel()
				want, path := readExpected(t, set), testenv.Data(t, path)
				if want.Snapshot != nil {
					expectLoops(t, *want.Snapshot, meaning, path)
				}
				if want.Incremental != nil {
					want = *want.Incremental
				}
				if want.Updates > 0 {
					expectReplay(t, path, want, meaning)
				}
			})
		}
	}
}

func TestAccessListsOnlyTakeLoopsAway(t *testing.T) {
	peak := readExpected(t, "stanford-noacl").Checkpoints[3]
	expectLoops(t, peak, true, testenv.Data(t, "stanford-noacl"))
	got, _ := looping(t, testenv.Data(t, "stanford-acl"), "--no-hairpin")
	if len(got) == 0 || !slices.Equal(cidr.Merge(slices.Concat(got, peak.NoHairpin.CIDRs)), peak.NoHairpin.CIDRs) {
		t.Errorf("with access lists %v loop, and without them %v", got, peak.NoHairpin.CIDRs)
	}
	var replayed replayJSON
	if runForJSON(t, &replayed, "replay", testenv.Data(t, "stanford-acl"), "--no-hairpin"); replayed.Updates != 9052 || len(replayed.Violating) == 0 {
		t.Errorf("%d updates, of which %v make loops", replayed.Updates, replayed.Violating)
	}
}

func TestFullTablesReplayUpAndDown(t *testing.T) {
	var got replayJSON
	runForJSON(t, &got, "replay", testenv.Data(t, "internet2-full-fib"), "--no-hairpin")
	if got.Updates != 252034 || got.Ignored != 2 || len(got.Violating) == 0 || got.P50 <= 0 || got.P99 < got.P50 {
		t.Errorf("%d updates, %d ignored, loops after %v, median %v, 99th percentile %v", got.Updates, got.Ignored, got.Violating, got.P50, got.P99)
	}
}

func TestConvertedDataSetForwardsAlike(t *testing.T) {
	path, out := testenv.Data(t, "stanford-acl"), filepath.Join(t.TempDir(), "net.json")
	var got struct{ Verdict string }
	runForJSON(t, &got, "convert", path, "--out", out)
	if runForJSON(t, &got, "diff", path, out, "--no-hairpin"); got.Verdict != "same" {
		t.Errorf("%+v", got)
	}
}
