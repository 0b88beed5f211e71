package agent_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func deferring(t *testing.T, more ...string) *rig {
	t.Helper()
	return baited(t, testbed.Options{Policy: policies(holding(noLoops, append(more, "defer: true")...))})
}

// restart replaces the agent by one with the same files. The controllers connect to it, and are primary again.
func (r *rig) restart(options agent.Options) {
	r.t.Helper()
	r.Agent.Close()
	options.Logger = slog.New(slog.NewJSONHandler(r.log, nil))
	next, err := agent.Start(r.t.Context(), filepath.Join(r.Folder, "agent.yaml"), options)
	check(r.t, err)
	r.Agent = next
	for name, c := range r.Clients {
		check(r.t, c.Conn.Close())
		r.Clients[name] = r.dial(next.Address(name))
		r.reconnect(name)
	}
}

// records returns the files in a part of the data folder.
func (r *rig) records(pattern string) []string {
	r.t.Helper()
	files, err := filepath.Glob(filepath.Join(r.Folder, "agent.data", pattern, "*.json"))
	check(r.t, err)
	return files
}

func (r *rig) wantRead(c *testbed.Client, filter *p4v1.Entity, want ...*p4v1.Entity) {
	r.t.Helper()
	got, err := c.Fetch(r.t.Context(), filter)
	check(r.t, err)
	equal := func(a, b *p4v1.Entity) bool { return proto.Equal(a, b) }
	if !slices.EqualFunc(got, want, equal) {
		r.t.Fatalf("read %v, want %v", got, want)
	}
}

var everyEntry = entry.Table(&p4v1.TableEntry{})

func TestDeferServesAControllerThatWaitsForEachAnswer(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	r.must("s1", modify(route(p, 3)))
	wantSlots(t, r.send("s1", insert(route(p, 1)), modify(route("10.9.0.0/25", 1))), codes.AlreadyExists, codes.NotFound)
	r.wantInstalled("s1", 0)
	if files := r.records("deferred/s1"); len(files) != 2 {
		t.Errorf("the records are %v", files)
	}
	r.must("s2", modify(route(p, 1)))
	eventually(t, "the records to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantHistory("s1", "INSERT 24 -> 2", "MODIFY 24 -> 3")
}

func TestDeferAnswersTheRestOfABatch(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops, "defer: true"), h1NotToH3)})
	r.must("s3", insert(route("10.0.3.0/24", 1)))
	wantSlots(t, r.send("s1", insert(route(p, 2)), insert(route("10.0.3.0/24", 3)), insert(route(q, 1))), ok, refused, ok)
	r.wantInstalled("s1", 1)
}

func TestDeferredWritesAreRead(t *testing.T) {
	r := deferring(t)
	c, wide, half := r.Clients["s1"], "10.9.0.0/16", "10.9.0.0/25"
	r.must("s1", insert(route(q, 1)), insert(route(p, 1)), insert(route(wide, 1)))
	r.must("s1", modify(route(p, 2)))
	r.must("s1", remove(route(wide, 1)), insert(route(half, 3)))
	r.wantHistory("s1", "INSERT 24 -> 1", "INSERT 24 -> 1", "INSERT 16 -> 1")

	r.wantRead(c, everyEntry, route(q, 1), route(p, 2), route(half, 3))
	r.wantRead(c, route(p, 1), route(p, 2))
	r.wantRead(c, route(half, 1), route(half, 3))
	r.wantRead(c, route(wide, 1))
	r.wantRead(c, route(q, 1), route(q, 1))
	r.wantRead(c, entry.Multicast(&p4v1.MulticastGroupEntry{}))
}

func TestADeferredWriteThatIsNeverSafeRaisesAnAlarm(t *testing.T) {
	r := deferring(t, "deadline: 30ms")
	r.must("s1", insert(route(p, 2)))
	r.wantLog("alarm", "never installed", "no-loops", "10.9.0.0/24")
	eventually(t, "the record to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantRead(r.Clients["s1"], everyEntry)
}

func TestADeferredWriteThatTheSwitchFailsRaisesAnAlarm(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	r.Switches["s1"].OnUpdate(func(*p4v1.Update) error { return &entry.Error{Code: codes.ResourceExhausted, Message: "no room"} })
	r.must("s2", modify(route(p, 1)))
	r.wantLog("alarm", "never installed", "no room")
}

func TestDeferredWritesOutliveTheAgent(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	r.must("s1", modify(route(p, 3)))
	r.restart(agent.Options{})
	r.wantRead(r.Clients["s1"], everyEntry, route(p, 3))
	r.must("s1", modify(route(p, 1)))
	r.wantInstalled("s1", 0)
	r.must("s2", modify(route(p, 1)))
	eventually(t, "the records to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantHistory("s1", "INSERT 24 -> 2", "MODIFY 24 -> 3", "MODIFY 24 -> 1")
}

func TestABadRecordStopsTheAgent(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	r.Agent.Close()
	file := r.records("deferred/s1")[0]
	for content, want := range map[string]string{
		`{"version": 2, "record": {}}`: "version 2", `{"version": 1, "rec`: "damaged", `{"version": 1, "record": {"request": "/w=="}}`: "damaged",
	} {
		check(t, os.WriteFile(file, []byte(content), 0o600))
		_, err := agent.Start(t.Context(), filepath.Join(r.Folder, "agent.yaml"), agent.Options{})
		if err == nil || !strings.Contains(err.Error(), file) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want the file and %q", content, err, want)
		}
	}
}

func TestAWriteThatCannotBeStoredIsHeld(t *testing.T) {
	r := deferring(t)
	check(t, r.WriteFile("agent.data", "a file where the folder should be"))
	answer := r.held("s1", insert(route(p, 2)))
	r.wantLog("updates cannot be deferred")
	wantWaiting(t, answer)
	r.wantRead(r.Clients["s1"], everyEntry)
	r.must("s2", modify(route(p, 1)))
	check(t, <-answer)
}

func TestADeferredWriteOutlivesItsPrimary(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	successor, _ := r.bid(t.Context(), "s1", testbed.Bid(2))
	r.wantRead(successor, everyEntry, route(p, 2))
	wantCode(t, r.send("s1", modify(route(p, 3))), codes.PermissionDenied)
	r.must("s2", modify(route(p, 1)))
	r.wantLog("update released")
	r.wantHistory("s1", "INSERT 24 -> 2")
}

func TestOnlyThePrimaryIsAcknowledgedWhileItsSwitchIsAway(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	backup, _ := r.bid(t.Context(), "s1", testbed.Bid(0))
	r.Switches["s1"].Close()
	wantCode(t, backup.Send(t.Context(), modify(route(p, 1))), codes.Unavailable)
	r.must("s1", modify(route(p, 3)))
	r.must("s2", modify(route(p, 1)))
	check(t, r.Switches["s1"].Restart(memswitch.KeepState))
	eventually(t, "the records to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantHistory("s1", "INSERT 24 -> 2", "MODIFY 24 -> 3")
}

func TestANewPipelineWipesDeferredWrites(t *testing.T) {
	r := deferring(t)
	r.must("s1", insert(route(p, 2)))
	r.setPipeline("s1", p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT, testbed.Basic(), nil)
	r.wantRead(r.Clients["s1"], everyEntry)
	r.must("s1", insert(route(p, 1)))
	if r.wantHistory("s1", "INSERT 24 -> 1"); len(r.records("deferred/s1")) > 0 {
		t.Error("the record is still there")
	}
}
