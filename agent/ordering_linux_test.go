package agent_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestOrderingOnLinuxRouters(t *testing.T) {
	k := startKernelTriangle(t, policies(noLoops, holding(h1ToH2, "defer: true")))
	via := func(port uint32) *p4v1.Entity {
		return routerp4.Entry(netip.MustParsePrefix(toH2), routerp4.Hop{Port: port})
	}
	wantExits := func(s1, s3 string) {
		t.Helper()
		if k.exit("s1") != s1 || k.exit("s3") != s3 {
			t.Fatalf("the exits are %q and %q, want %q and %q", k.exit("s1"), k.exit("s3"), s1, s3)
		}
	}
	k.must("s2", insert(via(1)))
	k.must("s1", insert(via(2)))

	k.must("s1", modify(via(3)))
	k.restart(agent.Options{})
	k.wantRead(k.Clients["s1"], everyEntry, via(3))
	k.wantRead(k.Clients["s1"], via(2), via(3))
	wantExits("eth2", "")
	k.must("s3", insert(via(3)))
	eventually(t, "the record to go", func() bool { return len(k.records("deferred/s1")) == 0 })
	wantExits("eth3", "eth3")

	b := k.begin()
	check(t, b.add("s3", remove(via(3))))
	check(t, b.add("s1", modify(via(2))))
	wantExits("eth3", "eth3")
	b.commit(false).want(t, apiv1.Result_APPLIED).wantEvents(t, "[s1 | s3]", "INSTALLED 1", "FLUSHED 1", "INSTALLED 2")
	wantExits("eth2", "")

	rule := func(port string) string { return "{rules: [{match: {ip.dst: " + toH2 + "}, out: " + port + "}]}" }
	file := strings.NewReplacer("s1: {}", "s1: "+rule("3"), "s2: {}", "s2: "+rule("1"), "s3: {}", "s3: "+rule("3")).Replace(triangle)
	k.apply(file).want(t, apiv1.Result_APPLIED).wantEvents(t, "[s3 s1]", "INSTALLED 1", "INSTALLED 2")
	wantExits("eth3", "eth3")
	k.apply(file).want(t, apiv1.Result_APPLIED).wantEvents(t, "[]")
}
