package bmv2test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const podPolicy = `policies:
  - {name: no-loops, kind: loop-free}
  - {name: connected, among: [h1, h2, h3, h4]}
  - {name: private, from: h1, to: h4, match: {ip.dst: 10.0.9.0/24}, paths: 0}
`

// filledPod has the tutorial's entries, and every host reaches every other.
func filledPod(t *testing.T) *pod {
	t.Helper()
	p := newPod(t, "basic", "", podPolicy)
	if err := p.hosts["h1"].Ping(p.hosts["h3"].address, 200*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("a ping through empty switches gave %v", err)
	}
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		p.install(name)
	}
	must(t, p.pingAll())
	return p
}

func (p *pod) pingAll() error {
	for name, from := range p.hosts {
		for _, to := range p.hosts {
			if from == to {
				continue
			}
			if err := from.Ping(to.address, 10*time.Second); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// whilePinging runs f, and fails the test if a single ping is lost meanwhile or just after.
func (p *pod) whilePinging(f func()) {
	p.t.Helper()
	stop, result := make(chan struct{}), make(chan error, 1)
	go func() {
		for rounds := 1; ; rounds++ {
			err := p.pingAll()
			select {
			case <-stop:
				p.t.Logf("%d rounds of pings between all hosts", rounds+1)
				result <- errors.Join(err, p.pingAll())
				return
			case <-time.After(time.Millisecond):
			}
			if err != nil {
				result <- err
				return
			}
		}
	}()
	defer func() {
		close(stop)
		if err := <-result; err != nil {
			p.t.Error(err)
		}
	}()
	f()
}

func (p *pod) accepts(name string, updates ...*p4v1.Update) {
	p.t.Helper()
	if err := p.switches[name].write(updates...); err != nil {
		p.t.Fatalf("%s: %.2000s", name, explain(err))
	}
}

// refuses checks the code and the words of a refusal, and that the switch is as it was.
func (p *pod) refuses(name string, update *p4v1.Update, code codes.Code, words string) {
	p.t.Helper()
	s := p.switches[name]
	before := s.entries()
	err := s.write(update)
	slots, ok := entry.Slots(err, 1)
	if !ok || slots[0].GetCanonicalCode() != int32(code) || !strings.Contains(slots[0].GetMessage(), words) {
		p.t.Fatalf("%s: %v\ngot %s, want %v with %q", name, update, explain(err), code, words)
	}
	p.t.Logf("%s: %s", name, slots[0].GetMessage())
	if !recording.SameAnswer(s.entries(), before) {
		p.t.Errorf("%s was changed by the refused %v", name, update)
	}
}

// looping sends the packets for h3 from the spine s3 back to s1.
func looping() *p4v1.Update { return modify("10.0.3.3/32", forward(1)) }

func (p *pod) refusesTheLoop() {
	p.t.Helper()
	p.refuses("s3", looping(), codes.FailedPrecondition, "no-loops")
}

func TestUnsafeWritesAreRefusedWhilePingsGoOn(t *testing.T) {
	p := filledPod(t)
	p.whilePinging(func() {
		p.refusesTheLoop()
		p.refuses("s3", remove("10.0.3.3/32"), codes.FailedPrecondition, "connected")
		p.refuses("s1", modify("10.0.4.4/32", forward(9)), codes.FailedPrecondition, "connected")

		p.accepts("s3", insert("10.0.9.0/24", forward(2)))
		p.accepts("s1", insert("10.0.9.0/24", forward(3)))
		p.refuses("s2", insert("10.0.9.9/32", forward(2)), codes.FailedPrecondition, "private")

		// A safe change goes through: the packets for h3 move to the other spine.
		p.accepts("s1", modify("10.0.3.3/32", forward(4)))
		p.accepts("s3", remove("10.0.3.3/32"))
	})
}

func TestTheRefusedWriteDoesLoopWithoutTheAgent(t *testing.T) {
	p := filledPod(t)
	direct := connect(t, p.fabric.Dial, p.switches["s3"].target, 2)
	must(t, direct.write(looping()))
	before, err := p.end("s1-p3").Sent()
	must(t, err)
	if err := p.hosts["h1"].Ping(p.hosts["h3"].address, time.Second); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the ping gave %v", err)
	}
	eventually(t, func() error {
		if after, err := p.end("s1-p3").Sent(); err != nil || after < before+30 {
			return errors.Join(err, fmt.Errorf("one ping crossed the link only %d times", after-before))
		}
		return nil
	})
}

func TestNoSpellingOfALoopGetsThrough(t *testing.T) {
	p := filledPod(t)
	respell := func(change func(e *p4v1.TableEntry, params []*p4v1.Action_Param)) *p4v1.Update {
		update := looping()
		e := update.GetEntity().GetTableEntry()
		change(e, e.GetAction().GetAction().GetParams())
		return update
	}
	// These two are malformed, yet bmv2 accepts them.
	negativePriority := respell(func(e *p4v1.TableEntry, _ []*p4v1.Action_Param) { e.Priority = -1 })
	repeatedParameter := respell(func(_ *p4v1.TableEntry, params []*p4v1.Action_Param) { params[0] = params[1] })
	p.whilePinging(func() {
		p.refuses("s3", respell(func(e *p4v1.TableEntry, params []*p4v1.Action_Param) {
			e.Match[0].GetLpm().Value, params[1].Value = []byte{0, 0, 0, 10, 0, 3, 3}, []byte{0, 0, 0, 0, 0, 0, 0, 0, 0, 1}
			slices.Reverse(params)
			e.IsConst = true
			e.ProtoReflect().SetUnknown([]byte("\xc0\x3e\x07"))
		}), codes.FailedPrecondition, "no-loops")
		p.refuses("s3", negativePriority, codes.InvalidArgument, "priority")
		p.refuses("s3", repeatedParameter, codes.InvalidArgument, "twice")

		p.accepts("s1", modify("default", forward(3)))
		p.refuses("s3", modify("default", forward(1)), codes.FailedPrecondition, "no-loops")
		p.refuses("s3", insert("0.0.0.0/0", forward(1)), codes.FailedPrecondition, "no-loops")
		p.accepts("s1", modify("default", nil))
		p.accepts("s3", insert("0.0.0.0/0", forward(1)))
	})
	direct := connect(t, p.fabric.Dial, p.switches["s3"].target, 2)
	must(t, direct.write(negativePriority, repeatedParameter))
}

func TestLargeBatchThatOverfillsTheTable(t *testing.T) {
	const size, loopAt, room = 3000, 500, 1024 - 4
	p := filledPod(t)
	prefix := func(i int) string { return fmt.Sprintf("10.1.%d.%d/32", i/256, i%256) }
	var batch []*p4v1.Update
	for i := range size {
		batch = append(batch, insert(prefix(i), forward(1)))
	}
	batch[loopAt] = looping()
	p.whilePinging(func() {
		err := p.switches["s3"].write(batch...)
		slots, ok := entry.Slots(err, size)
		if !ok {
			t.Fatal(err)
		}
		for i, slot := range slots {
			want := codes.OK
			if i == loopAt {
				want = codes.FailedPrecondition
			} else if i > room {
				want = codes.Unknown
			}
			if slot.GetCanonicalCode() != int32(want) {
				t.Fatalf("update %d: got %v, want %v", i, slot, want)
			}
		}
		// The agent knows which of them the switch took.
		p.refuses("s1", insert(prefix(room), forward(3)), codes.FailedPrecondition, "no-loops")
		p.accepts("s1", insert(prefix(room+1), forward(3)))
	})
}
