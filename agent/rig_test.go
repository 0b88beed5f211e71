package agent_test

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// On each switch of the triangle, port 1 leads to its host, 2 to the lower and 3 to the higher of the other two.
const triangle = `version: 1
hosts: {h1: {address: 10.0.1.1}, h2: {address: 10.0.2.2}, h3: {address: 10.0.3.3}}
devices: {s1: {}, s2: {}, s3: {}}
links:
  - endpoints: [h1, "s1:1"]
  - endpoints: [h2, "s2:1"]
  - endpoints: [h3, "s3:1"]
  - endpoints: ["s1:2", "s2:2"]
  - endpoints: ["s1:3", "s3:2"]
  - endpoints: ["s2:3", "s3:3"]
`

const (
	p    = "10.9.0.0/24"
	q    = "10.8.0.0/24"
	toH2 = "10.0.2.0/24"

	noLoops   = "{name: no-loops, kind: loop-free}"
	noHoles   = "{name: no-holes, kind: black-hole-free}"
	h1ToH2    = "{name: h1-h2, from: h1, to: h2}"
	h1NotToH3 = "{name: apart, from: h1, to: h3, paths: 0}"

	ok      = codes.OK
	refused = codes.FailedPrecondition
)

var (
	route                  = testbed.Route
	insert, modify, remove = testbed.Insert, testbed.Modify, testbed.Delete
)

func policies(each ...string) string {
	return "version: 1\npolicies: [" + strings.Join(each, ", ") + "]\n"
}

type rig struct {
	*testbed.Bed
	t   testing.TB
	log *logBook
}

// start defaults to the triangle and to loop freedom.
func start(t testing.TB, options testbed.Options) *rig {
	t.Helper()
	if options.Network == "" {
		options.Network = triangle
	}
	if options.Policy == "" {
		options.Policy = policies(noLoops)
	}
	if !strings.Contains(options.Settings, "drain:") {
		options.Settings += "\ndrain: 2ms"
	}
	log := new(logBook)
	options.Agent.Logger = slog.New(slog.NewJSONHandler(log, nil))
	bed, err := testbed.Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if bed.Close(); t.Failed() {
			t.Logf("the agent's log:\n%s", log.text())
		}
	})
	return &rig{bed, t, log}
}

func startSelector(t testing.TB, options testbed.Options) *rig {
	t.Helper()
	options.Profile, options.Switch.P4Info = "onos-basic", testbed.Selector()
	return start(t, options)
}

// baited returns a rig in which s2 sends p to s1, so that a route for p from s1 to port 2 is a loop.
func baited(t testing.TB, options testbed.Options) *rig {
	t.Helper()
	r := start(t, options)
	r.must("s2", insert(route(p, 2)))
	return r
}

func (r *rig) send(device string, updates ...*p4v1.Update) error {
	return r.Clients[device].Send(r.t.Context(), updates...)
}

func (r *rig) must(device string, updates ...*p4v1.Update) {
	r.t.Helper()
	if err := r.send(device, updates...); err != nil {
		r.t.Fatalf("%s: %v %v", device, err, status.Convert(err).Details())
	}
}

// async returns where the answer to a write will arrive.
func (r *rig) async(device string, updates ...*p4v1.Update) <-chan error {
	done := make(chan error, 1)
	go func() { done <- r.send(device, updates...) }()
	return done
}

// refuses checks that one update is refused with a message that has all the words, and is not applied.
func (r *rig) refuses(device string, u *p4v1.Update, words ...string) {
	r.t.Helper()
	before := len(r.Switches[device].History())
	message := wantSlots(r.t, r.send(device, u), refused)[0].GetMessage()
	for _, word := range words {
		if !strings.Contains(message, word) || strings.Contains(message, "\n") {
			r.t.Errorf("the refusal %q should be one line with %q in it", message, word)
		}
	}
	if len(r.Switches[device].History()) != before {
		r.t.Errorf("the refused update reached %s", device)
	}
}

func (r *rig) wantInstalled(device string, n int) {
	r.t.Helper()
	if got := r.Switches[device].Installed(); len(got) != n {
		r.t.Fatalf("%s holds %v, want %d entries", device, got, n)
	}
}

func (r *rig) dial(address string, options ...grpc.DialOption) *testbed.Client {
	r.t.Helper()
	c, err := testbed.Dial(address, options...)
	check(r.t, err)
	r.t.Cleanup(func() { _ = c.Conn.Close() })
	return c
}

// bid connects another controller, and returns it with the code of the switch's answer.
func (r *rig) bid(ctx context.Context, device string, bid *p4v1.MasterArbitrationUpdate) (*testbed.Client, codes.Code) {
	r.t.Helper()
	c := r.dial(r.Agent.Address(device))
	answer, err := c.Arbitrate(ctx, bid)
	check(r.t, err)
	return c, codes.Code(answer.GetStatus().GetCode())
}

// reconnect makes the controller primary again after its switch has restarted.
func (r *rig) reconnect(device string) {
	r.t.Helper()
	eventually(r.t, "arbitration", func() bool {
		_, err := r.Clients[device].Arbitrate(r.t.Context(), testbed.Bid(1))
		return err == nil
	})
}

func (r *rig) setPipeline(device string, action p4v1.SetForwardingPipelineConfigRequest_Action, info *configv1.P4Info, config []byte) {
	r.t.Helper()
	c := r.Clients[device]
	request := &p4v1.SetForwardingPipelineConfigRequest{DeviceId: testbed.DeviceID, ElectionId: c.Election, Action: action}
	if info != nil {
		request.Config = &p4v1.ForwardingPipelineConfig{P4Info: info, P4DeviceConfig: config}
	}
	_, err := c.SetForwardingPipelineConfig(r.t.Context(), request)
	check(r.t, err)
}

// readBack has the agent read a switch, by a COMMIT that fails and changes nothing.
func (r *rig) readBack(device string) {
	r.t.Helper()
	c := r.Clients[device]
	request := &p4v1.SetForwardingPipelineConfigRequest{DeviceId: testbed.DeviceID, ElectionId: c.Election, Action: commit}
	_, err := c.SetForwardingPipelineConfig(r.t.Context(), request)
	wantCode(r.t, err, codes.Unknown)
}

// wantVerdict waits for the installed network to have a verdict.
func (r *rig) wantVerdict(want verify.Verdict) (report verify.Report) {
	r.t.Helper()
	eventually(r.t, "the verdict "+want.String(), func() bool {
		var err error
		report, err = r.Agent.Audit()
		check(r.t, err)
		return report.Verdict() == want
	})
	return report
}

func (r *rig) wantLog(message string, words ...string) {
	r.t.Helper()
	eventually(r.t, "the log record "+message, func() bool { return r.log.count(message, words...) > 0 })
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t testing.TB, err error, want codes.Code) {
	t.Helper()
	if s := status.Convert(err); s.Code() != want || len(s.Details()) > 0 {
		t.Fatalf("got %v %v, want %v for the whole call", err, s.Details(), want)
	}
}

func wantSlots(t testing.TB, err error, want ...codes.Code) []*p4v1.Error {
	t.Helper()
	slots, _ := entry.Slots(err, len(want))
	if !slices.EqualFunc(slots, want, func(s *p4v1.Error, c codes.Code) bool { return codes.Code(s.GetCanonicalCode()) == c }) {
		t.Fatalf("got %v %v, want the slots %v", err, status.Convert(err).Details(), want)
	}
	return slots
}

func eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !happened(); time.Sleep(3 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func wantWaiting(t testing.TB, answer <-chan error) {
	t.Helper()
	select {
	case err := <-answer:
		t.Fatalf("the write should wait, but was answered: %v %v", err, status.Convert(err).Details())
	case <-time.After(50 * time.Millisecond):
	}
}

// stall keeps the next writes to a switch from being applied until release is called.
// Something arrives on entered for each.
func (r *rig) stall(device string) (entered <-chan struct{}, release func()) {
	in, open := make(chan struct{}, 100), make(chan struct{})
	r.Switches[device].OnWrite(func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		in <- struct{}{}
		<-open
		return apply()
	})
	release = sync.OnceFunc(func() { close(open) })
	r.t.Cleanup(release)
	return in, release
}

// record returns a function that lists the Writes that have reached a switch since.
func (r *rig) record(device string) func() []*p4v1.WriteRequest {
	var mu sync.Mutex
	var requests []*p4v1.WriteRequest
	r.Switches[device].OnWrite(func(_ context.Context, request *p4v1.WriteRequest, apply func() error) error {
		mu.Lock()
		requests = append(requests, request)
		mu.Unlock()
		return apply()
	})
	return func() []*p4v1.WriteRequest {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(requests)
	}
}

// gatedFlusher finishes no flush until it is closed.
type gatedFlusher chan struct{}

func (g gatedFlusher) Flush(ctx context.Context, _ network.Node, _ []packet.Match) error {
	select {
	case <-g:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// extended returns the P4Info of the basic router with more in it.
func extended(t testing.TB, more string) *configv1.P4Info {
	t.Helper()
	info := new(configv1.P4Info)
	check(t, prototext.Unmarshal([]byte(prototext.Format(testbed.Basic())+more), info))
	return info
}

type logBook struct {
	mu    sync.Mutex
	lines bytes.Buffer
}

func (l *logBook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(line)
}

func (l *logBook) text() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.String()
}

// count counts the records whose message starts so and that have all the words.
func (l *logBook) count(message string, words ...string) (n int) {
	for line := range strings.Lines(l.text()) {
		var record struct{ Msg string }
		if json.Unmarshal([]byte(line), &record) != nil || record.Msg != message && !strings.HasPrefix(record.Msg, message+",") {
			continue
		}
		if !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) }) {
			n++
		}
	}
	return n
}

func (l *logBook) clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines.Reset()
}
