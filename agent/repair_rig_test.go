package agent_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// In the kite, port 1 of s1 and s2 leads to their hosts, and between switches port N+1 leads to sN.
//
//	h1 - s1 ------ s2 - h2
//	      |  \     |
//	     s4 - s3 --+
const kite = `version: 1
hosts: {h1: {address: 10.0.1.1}, h2: {address: 10.0.2.2}}
devices: {s1: {}, s2: {}, s3: {}, s4: {}}
links:
  - endpoints: [h1, "s1:1"]
  - endpoints: [h2, "s2:1"]
  - endpoints: ["s1:3", "s2:2"]
  - endpoints: ["s1:4", "s3:2"]
  - endpoints: ["s1:5", "s4:2"]
  - endpoints: ["s2:4", "s3:3"]
  - endpoints: ["s3:5", "s4:4"]
`

const (
	toHost = iota + 1
	toS1
	toS2
	toS3
	toS4

	h2Route    = "10.0.2.2/32"
	mendH1ToH2 = "{name: h1-h2, from: h1, to: h2, on-violation: repair}"
	mendLoops  = "{name: no-loops, kind: loop-free, on-violation: repair}"
)

var kiteSwitches = []string{"s1", "s2", "s3", "s4"}

// startKite returns a kite in which h1 reaches h2 over the direct link, and must go on reaching it.
func startKite(t testing.TB, options testbed.Options) *rig {
	t.Helper()
	if options.Network = kite; options.Policy == "" {
		options.Policy = policies(noLoops, mendH1ToH2)
	}
	if !strings.Contains(options.Settings, "repair:") {
		options.Settings += "\nrepair: {deadline: 1m}"
	}
	r := start(t, options)
	r.must("s2", insert(route(h2Route, toHost)))
	r.must("s1", insert(route(h2Route, toS2)))
	return r
}

// portFor returns where routes send an address, or 0.
func portFor(routes []*p4v1.Entity, address netip.Addr) (port int) {
	longest := int32(-1)
	for _, e := range routes {
		prefix, length := prefixOf(e), int32(prefixOf(e).Bits())
		if prefix.Contains(address) && length > longest {
			longest, port = length, 0
			if parameters := e.GetTableEntry().GetAction().GetAction().GetParams(); len(parameters) > 0 {
				port = int(parameters[1].GetValue()[0])
			}
		}
	}
	return port
}

func prefixOf(e *p4v1.Entity) netip.Prefix {
	var address [4]byte
	if len(e.GetTableEntry().GetMatch()) == 0 {
		return netip.PrefixFrom(netip.AddrFrom4(address), 0)
	}
	lpm := e.GetTableEntry().GetMatch()[0].GetLpm()
	copy(address[4-len(lpm.GetValue()):], lpm.GetValue())
	return netip.PrefixFrom(netip.AddrFrom4(address), int(lpm.GetPrefixLen()))
}

// fly follows an address through a kite without any of the agent's code. It returns the switches that it passes,
// and then a host, "loop" or "lost". Down lists the dead links, each by its lower end.
func fly(tables func(string) []*p4v1.Entity, at, address string, down ...string) string {
	for path := at; ; path += " " + at {
		port := portFor(tables(at), netip.MustParseAddr(address))
		next, back := fmt.Sprint("s", port-1), int(at[1]-'0')+1
		lower := min(fmt.Sprint(at, ":", port), fmt.Sprint(next, ":", back))
		switch {
		case port == toHost && (at == "s1" || at == "s2"):
			return path + " h" + at[1:]
		case port <= toHost || !strings.Contains(kite, `["`+lower+`", "`+max(at, next)) || at == next || slices.Contains(down, lower):
			return path + " lost"
		case strings.Contains(path, next):
			return path + " loop"
		}
		at = next
	}
}

func (r *rig) tables(device string) []*p4v1.Entity { return r.Switches[device].Installed() }

func (r *rig) pathToH2(down ...string) string { return fly(r.tables, "s1", "10.0.2.2", down...) }

func (r *rig) wantPath(want string) {
	r.t.Helper()
	if got := r.pathToH2(); got != want {
		r.t.Fatalf("h1's packets take %q, want %q", got, want)
	}
}

func (r *rig) awaitPath(want string) {
	r.t.Helper()
	eventually(r.t, "the path "+want, func() bool { return r.pathToH2() == want })
}

// listed spells routes out, in an order of its own.
func listed(routes []*p4v1.Entity) string {
	var lines []string
	for _, e := range routes {
		line := fmt.Sprintf("%v %q", prefixOf(e), e.GetTableEntry().GetMetadata())
		for _, parameter := range e.GetTableEntry().GetAction().GetAction().GetParams() {
			line += fmt.Sprintf(" %x", entry.Shortest(parameter.GetValue()))
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

// view returns the routes that the controller reads.
func (r *rig) view(device string) []*p4v1.Entity {
	r.t.Helper()
	routes, err := r.Clients[device].Fetch(r.t.Context(), entry.Table(&p4v1.TableEntry{}))
	check(r.t, err)
	return routes
}

func (r *rig) wantView(device string, want ...*p4v1.Entity) {
	r.t.Helper()
	if got := listed(r.view(device)); got != listed(want) {
		r.t.Fatalf("the controller reads %q from %s, want %q", got, device, listed(want))
	}
}

// awaitNoOverlay waits until every switch holds just what the controller has written.
func (r *rig) awaitNoOverlay() {
	r.t.Helper()
	eventually(r.t, "the repairs to be withdrawn", func() bool {
		records, err := filepath.Glob(filepath.Join(r.Folder, "agent.data", "overlays", "*.json"))
		return err == nil && len(records) == 0 &&
			!slices.ContainsFunc(kiteSwitches, func(name string) bool { return listed(r.view(name)) != listed(r.tables(name)) })
	})
}

// replaceAgent stops the agent, calls meanwhile, and connects the controllers to a new one.
func (r *rig) replaceAgent(meanwhile func()) {
	r.t.Helper()
	r.Agent.Close()
	for _, sw := range r.Switches {
		eventually(r.t, "the old streams to end", func() bool { return sw.Streams() == 0 })
	}
	meanwhile()
	var err error
	r.Agent, err = agent.Start(r.t.Context(), filepath.Join(r.Folder, "agent.yaml"), agent.Options{Logger: slog.New(slog.NewJSONHandler(r.log, nil))})
	check(r.t, err)
	for name, old := range r.Clients {
		check(r.t, old.Conn.Close())
		r.Clients[name] = r.dial(r.Agent.Address(name))
		r.reconnect(name)
	}
}
