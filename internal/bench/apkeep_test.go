package bench_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/testenv"
)

// apkeepNodes is the initial size of APKeep's BDD table.
const apkeepNodes = "10000000"

var apkeepMean = regexp.MustCompile(`Average update time: ([0-9.]+)us`)

// runAPKeep returns the mean of APKeep's best pass, in microseconds by its own clock, which leaves out parsing.
func runAPKeep(b *testing.B, classPath, name string, t *network.Topology, updates [][]network.Change) float64 {
	folder := testenv.Data(b, name)
	if _, err := os.Stat(filepath.Join(folder, "topo.txt")); err != nil {
		folder = writeRoutes(b, t, updates)
	}
	driver, err := filepath.Abs("testdata/Replay.java")
	check(b, err)
	cmd := exec.CommandContext(b.Context(), testenv.Program(b, "java"), "-Xmx4g", "-cp", classPath, driver, folder, strconv.Itoa(passes(len(updates))), apkeepNodes)
	cmd.Dir = b.TempDir()
	out, err := cmd.CombinedOutput()
	var means []float64
	for _, match := range apkeepMean.FindAllSubmatch(out, -1) {
		mean, err := strconv.ParseFloat(string(match[1]), 64)
		check(b, err)
		means = append(means, mean)
	}
	if err != nil || len(means) != passes(len(updates)) {
		b.Fatalf("APKeep: %v\n%s", err, out)
	}
	return slices.Min(means)
}

// writeRoutes writes a trace of IPv4 routes in APKeep's layout, and returns the folder.
func writeRoutes(b *testing.B, t *network.Topology, updates [][]network.Change) string {
	var links, lines strings.Builder
	end := func(p network.Port) string { return t.Node(t.Port(p).Node).Name + " " + t.Port(p).Name }
	for p := network.Port(1); int(p) < t.Ports(); p++ {
		for _, peer := range t.Port(p).Peers {
			fmt.Fprintln(&links, end(p), end(peer))
		}
	}
	for _, c := range slices.Concat(updates...) {
		sign, port, dst := "+", "drop", c.Rule.Match.Dst
		if c.Op == network.Delete {
			sign = "-"
		}
		if c.Rule.Action.Verb == network.Output {
			port = t.Port(c.Rule.Action.Port).Name
		}
		device := t.Node(t.Table(c.Rule.Table).Device).Name
		fmt.Fprintln(&lines, sign, "fwd", device, packet.Addr(dst.Addr()).Hi>>32, dst.Bits(), port, c.Rule.Priority)
	}
	folder := b.TempDir()
	check(b, os.WriteFile(filepath.Join(folder, "topo.txt"), []byte(links.String()), 0o600))
	check(b, os.WriteFile(filepath.Join(folder, "updates"), []byte(lines.String()), 0o600))
	return folder
}
