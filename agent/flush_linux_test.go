package agent_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/plugins/format"
)

const threeInLine = `version: 1
hosts: {h1: {address: 10.0.1.1}, h2: {address: 10.0.2.2}}
devices:
  s1: {rules: [{match: {ip.dst: 10.0.2.0/24}, out: 2}]}
  s2: {rules: [{match: {ip.dst: 10.0.2.0/24}, out: 2}]}
  s3: {rules: [{match: {ip.dst: 10.0.2.0/24}, out: 2}]}
links: [{endpoints: [h1, "s1:1"]}, {endpoints: ["s1:2", "s2:1"]}, {endpoints: ["s2:2", "s3:1"]}, {endpoints: ["s3:2", h2]}]
`

func TestAFlushCrossesTheDevicesOfOtherAgents(t *testing.T) {
	netlabtest.ForTest(t)
	doc, err := format.Parse("network.yaml", []byte(threeInLine), format.Options{})
	check(t, err)
	l, err := lab.Up(t.Context(), doc.Network, lab.Options{})
	check(t, err)
	defer l.Close()
	r := &rig{&testbed.Bed{Folder: t.TempDir()}, t, new(logBook)}
	check(t, r.WriteFile("network.yaml", threeInLine))
	for name, remote := range map[string]string{"s1": "s2", "s2": "s1, s3", "s3": "s2"} {
		// The copies of a key may be saved in different ways.
		check(t, r.WriteFile(name+".key", map[string]string{"s1": "\ufeff"}[name]+"the key of all three agents"+map[string]string{"s2": "\r\n"}[name]))
		ends, path := l.Node(name).Ends, filepath.Join(r.Folder, name+".yaml")
		check(t, os.WriteFile(path, fmt.Appendf(nil, "version: 1\nnetwork: network.yaml\ndrain: 1ms\nflush: {key: %[1]s.key, remote: [%s]}\n"+
			"devices: {%[1]s: {target: linux, listen: 0, netns: %[3]q, interfaces: {%s: %s, %s: %s}}}",
			name, remote, l.Node(name).Path(), ends[0].Port, ends[0].Interface, ends[1].Port, ends[1].Interface), 0o600))
		a, err := agent.Start(t.Context(), path, agent.Options{Logger: slog.New(slog.NewJSONHandler(r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))})
		check(t, err)
		defer a.Close()
		if name == "s1" {
			r.Agent = a
		}
	}
	controller, _ := r.bid(t.Context(), "s1", testbed.Bid(1))
	slow := l.Node("s3").Toward("h2")
	check(t, slow.Throttle(100*lab.FrameSize))
	traffic, err := l.Send(lab.Flow{From: "h1", To: "h2", PerSecond: 1000})
	check(t, err)
	eventually(t, "a backlog", func() bool {
		backlog, err := slow.Backlog()
		check(t, err)
		return backlog > 300*time.Millisecond
	})

	r.log.clear()
	r.Clients = map[string]*testbed.Client{"s1": controller}
	r.must("s1", remove(routerp4.Entry(netip.MustParsePrefix("10.0.2.0/24"))))
	eventually(t, "the flush", func() bool { return r.log.count("flushed", `"s1"`) > 0 })
	if backlog, err := slow.Backlog(); backlog > 0 || err != nil || r.log.count("flushed", `"by":"markers"`) == 0 {
		t.Errorf("%v of packets are left (%v) after:\n%s", backlog, err, r.log.text())
	}
	_, err = traffic.Stop()
	check(t, err)
}
