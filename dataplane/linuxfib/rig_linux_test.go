package linuxfib_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
)

const ports = 3

// rig is a router in a namespace of its own. Its port eN has 10.0.N.1/24 and fd00:N::1/64, and leads to the device nN.
type rig struct {
	testing.TB
	*netlab.Namespace
	fib      *linuxfib.FIB
	model    *linuxfib.Model
	topology *network.Topology
	state    *linuxfib.State
	// rules is what was last read, with the changes of what was installed since.
	rules   []network.Rule
	changed chan string
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func newRig(tb testing.TB) *rig {
	tb.Helper()
	r := &rig{TB: tb, Namespace: netlabtest.ForTest(tb), topology: network.NewTopology(), changed: make(chan string, 8)}
	self, _ := r.topology.AddDevice("r")
	own := map[network.Port]linuxfib.Port{}
	script := `cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding; echo 0 >ipv6/conf/default/accept_dad
		echo 0 >ipv4/conf/all/rp_filter; echo 0 >ipv4/conf/default/rp_filter; echo 1 >ipv6/conf/default/addr_gen_mode
		echo 0 >ipv6/conf/default/disable_ipv6; echo 1 >ipv6/conf/default/keep_addr_on_down; ip -batch - <<END`
	for i := 1; i <= ports; i++ {
		name := fmt.Sprint("e", i)
		neighbour, _ := r.topology.AddDevice(fmt.Sprint("n", i))
		port := r.topology.AddPort(self, name)
		r.topology.Link(port, r.topology.AddPort(neighbour, "up"))
		own[port] = linuxfib.Port{Interface: name}
		script += strings.ReplaceAll(`
			link add eN type veth peer name farN
			link set farN up
			link set eN up
			link show eN
			address add 10.0.N.1/24 dev eN
			address add fd00:N::1/64 dev eN nodad`, "N", fmt.Sprint(i))
	}
	r.sh(script + "\nEND")
	var err error
	r.fib, err = linuxfib.Open(linuxfib.Options{Namespace: r.Path(), Changed: func(why string) {
		select {
		case r.changed <- why:
		default:
		}
	}})
	must(tb, err)
	tb.Cleanup(r.fib.Close)
	r.model = linuxfib.NewModel(r.topology, self, own)
	r.read()
	return r
}

func (r *rig) sh(script string) string {
	r.Helper()
	return netlabtest.Shell(r.TB, r.Namespace, script)
}

// heard returns what has been announced since it was last called.
func (r *rig) heard() (reasons []string) {
	for r.fib.Sync(); len(r.changed) > 0; {
		reasons = append(reasons, <-r.changed)
	}
	return reasons
}

func (r *rig) read() {
	r.Helper()
	for r.heard(); ; {
		var err error
		r.state, err = r.fib.Read(r.Context())
		must(r, err)
		if r.rules = r.model.Load(r.state); len(r.heard()) == 0 {
			return
		}
	}
}

// route reads "PREFIX [GATEWAY][@INTERFACE][*WEIGHT]...".
func route(text string) linuxfib.Route {
	words := strings.Fields(text)
	r := linuxfib.Route{Prefix: netip.MustParsePrefix(words[0])}
	for _, word := range words[1:] {
		var h linuxfib.NextHop
		word, weight, _ := strings.Cut(word, "*")
		_, _ = fmt.Sscan(weight, &h.Weight)
		word, h.Interface, _ = strings.Cut(word, "@")
		h.Gateway, _ = netip.ParseAddr(word)
		r.NextHops = append(r.NextHops, h)
	}
	return r
}

func (r *rig) put(text string) error {
	u, err := r.model.Put(route(text))
	if err != nil {
		return err
	}
	return r.install(u)
}

func (r *rig) delete(prefix string) error {
	u, err := r.model.Delete(netip.MustParsePrefix(prefix))
	if err != nil {
		return err
	}
	return r.install(u)
}

func (r *rig) install(u dataplane.Update) error {
	failures, err := r.fib.Install(r.Context(), dataplane.Batch{u})
	if failures != nil {
		return failures[0]
	}
	if err != nil {
		return err
	}
	c := u.Changes[0]
	r.rules = slices.DeleteFunc(r.rules, func(o network.Rule) bool { return o.Priority == c.Rule.Priority && o.Match.Dst == c.Rule.Match.Dst })
	if c.Op != network.Delete {
		r.rules = append(r.rules, c.Rule)
	}
	return nil
}

// fates lists what the rules let become of a packet that arrives at e3: ports, "drop", "miss", or "unknown: WHY".
func (r *rig) fates(text string) []string {
	p, err := r.topology.Fields.ParsePacket(text)
	must(r, err)
	in, _ := r.topology.FindPort(0, "e3")
	var best []network.Rule
	for _, rule := range r.rules {
		switch {
		case !rule.Match.Contains(p) || len(rule.In) > 0 && !slices.Contains(rule.In, in):
		case len(best) == 0 || rule.Priority > best[0].Priority:
			best = []network.Rule{rule}
		case rule.Priority == best[0].Priority:
			best = append(best, rule)
		}
	}
	if len(best) == 0 {
		return []string{"miss"}
	}
	var fates []string
	for _, rule := range best {
		fates = r.leaves(fates, rule.Action)
	}
	slices.Sort(fates)
	return slices.Compact(fates)
}

func (r *rig) leaves(fates []string, a *network.Action) []string {
	switch a.Verb {
	case network.Any:
		for _, b := range a.Branches {
			fates = r.leaves(fates, b)
		}
		return fates
	case network.Output:
		return append(fates, r.topology.Port(a.Port).Name)
	case network.Unknown:
		return append(fates, "unknown: "+a.Reason)
	case network.Miss:
		return append(fates, "miss")
	default:
		return append(fates, "drop")
	}
}

func (r *rig) expect(destination, want string) {
	r.Helper()
	if got := strings.Join(r.fates("ip.dst="+destination), " "); !strings.HasPrefix(got, want) || got != want && !strings.HasPrefix(want, "unknown") {
		r.Errorf("%s: the model says %q, not %q", destination, got, want)
	}
}

// shown returns the kernel's routes for a prefix in iproute2's words.
func (r *rig) shown(prefix string) string {
	family := "-4"
	if strings.Contains(prefix, ":") {
		family = "-6"
	}
	return strings.Join(strings.Fields(strings.ReplaceAll(r.sh("ip -N "+family+" route show exact "+prefix), "pref medium", "")), " ")
}
