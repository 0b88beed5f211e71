package recording

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// patience is how long a replay waits for any one thing.
const patience = 30 * time.Second

// Replay starts an in-memory switch, sends it the requests of a recording, and fails the test wherever an answer is
// not the real switch's. The requests go to the address that front returns: the switch's own, or that of a proxy
// which front has put before it. Wording, timestamps and the order of what a Read returns may differ.
//
// It returns the end of each call, wording included, so that a proxy's answers can be compared with the switch's.
func Replay(tb testing.TB, name string, front func(*memswitch.Switch) (address string)) []string {
	tb.Helper()
	lines := Load(tb, name)
	sw, err := memswitch.Start(memswitch.Options{Initial: Initial(), RequireJSON: true})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(sw.Close)
	ctx, cancel := context.WithCancel(tb.Context())
	defer cancel()
	r := &replay{tb: tb, ctx: ctx, name: name, sw: sw, address: front(sw), streams: map[string]*exchange{}}
	r.calls = r.dial()
	for i, line := range lines {
		r.step(line, lines[i+1:])
	}
	for client, stream := range r.streams {
		select {
		case extra := <-stream.answers:
			tb.Errorf("%s: client %s also got %v", name, client, extra)
		default:
		}
	}
	return r.endings
}

type replay struct {
	tb      testing.TB
	ctx     context.Context
	name    string
	sw      *memswitch.Switch
	address string

	calls   *grpc.ClientConn
	call    *exchange            // the latest
	streams map[string]*exchange // by client
	endings []string
}

// exchange is a call or a stream. Its messages stay encoded, as the unknown fields of an empty message.
type exchange struct {
	wire    grpc.ClientStream
	answers chan answer
}

// answer is a message or, if end is set, the end of the exchange.
type answer struct {
	message []byte
	end     *status.Status
}

func (r *replay) fatalf(line Line, format string, args ...any) {
	r.tb.Helper()
	r.tb.Fatalf("%s.jsonl:%d: %s", r.name, line.Number, fmt.Sprintf(format, args...))
}

func (r *replay) check(line Line, err error) {
	r.tb.Helper()
	if err != nil {
		r.fatalf(line, "%v", err)
	}
}

func (r *replay) dial() *grpc.ClientConn {
	conn, err := grpc.NewClient(r.address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		r.tb.Fatal(err)
	}
	r.tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *replay) step(line Line, rest []Line) {
	switch line.Dir {
	case Request:
		r.send(line, rest)
	case CloseSend:
		r.check(line, r.streams[line.Client].wire.CloseSend())
	case Response:
		r.check(line, provoke(r.sw, line))
		r.expectMessage(line)
	case Status:
		r.expectEnd(line)
	case PacketTx:
		r.check(line, countPackets(r.sw, rest))
	case Event:
		r.check(line, enact(r.sw, line, rest))
	}
}

func (r *replay) open(line Line, conn *grpc.ClientConn) *exchange {
	wire, err := conn.NewStream(r.ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, line.Method())
	r.check(line, err)
	x := &exchange{wire, make(chan answer, 64)}
	go func() {
		for {
			var message emptypb.Empty
			if err := wire.RecvMsg(&message); err != nil {
				x.answers <- answer{end: ending(err)}
				return
			}
			x.answers <- answer{message: message.ProtoReflect().GetUnknown()}
		}
	}()
	return x
}

func (r *replay) send(line Line, rest []Line) {
	var message proto.Message = &emptypb.Empty{}
	message.ProtoReflect().SetUnknown([]byte(line.Bytes))
	if set, ok := line.Proto.(*p4v1.SetForwardingPipelineConfigRequest); ok && set.GetConfig() != nil {
		set.Config.P4DeviceConfig, message = []byte(standInConfig), set
		if strings.Contains(line.Note, "not JSON") {
			set.Config.P4DeviceConfig = []byte("not json")
		}
	}
	if line.Client == "" {
		// A failure to send shows in the status.
		r.call = r.open(line, r.calls)
		_ = r.call.wire.SendMsg(message)
		_ = r.call.wire.CloseSend()
		return
	}
	if r.streams[line.Client] == nil {
		r.streams[line.Client] = r.open(line, r.dial())
	}
	received, packets := len(r.sw.Received()), len(r.sw.PacketOuts())
	r.check(line, r.streams[line.Client].wire.SendMsg(message))
	if request, ok := line.Proto.(*p4v1.StreamMessageRequest); !ok || request.GetArbitration() != nil {
		return
	}
	for deadline := time.Now().Add(patience); len(r.sw.Received()) == received; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.fatalf(line, "the message did not reach the switch")
		}
	}
	if got, want := len(r.sw.PacketOuts()) > packets, len(rest) > 0 && rest[0].Dir == PacketRx; got != want {
		r.fatalf(line, "a packet left the switch: %v, want %v", got, want)
	}
}

func (r *replay) next(line Line) answer {
	select {
	case a := <-cmp.Or(r.streams[line.Client], r.call).answers:
		return a
	case <-time.After(patience):
		r.fatalf(line, "no answer")
		return answer{}
	}
}

func (r *replay) expectMessage(line Line) {
	a := r.next(line)
	if a.end != nil {
		r.fatalf(line, "the call ended with %v, want the message %s", describe(a.end), line.Text)
	}
	var want proto.Message = &emptypb.Empty{}
	if line.Proto != nil {
		want = line.Proto.ProtoReflect().New().Interface()
	}
	got := proto.Clone(want)
	r.check(line, proto.Unmarshal(line.Bytes, want))
	r.check(line, proto.Unmarshal(a.message, got))
	if !SameAnswer(got, want) {
		r.fatalf(line, "got  %v\nwant %v", got, want)
	}
}

func (r *replay) expectEnd(line Line) {
	a := r.next(line)
	if a.end == nil {
		r.fatalf(line, "got the message %x, want the end %s", a.message, describe(line.Status))
	}
	delete(r.streams, line.Client)
	// The recording client made two codes up: one for a long error list, and one for a dead switch.
	if line.Code == codes.ResourceExhausted && len(a.end.Details()) > 0 {
		return
	}
	if !SameEnd(a.end.Err(), line.Status.Err()) {
		r.fatalf(line, "got  %s\nwant %s", describe(a.end), describe(line.Status))
	}
	if line.Code != codes.Unavailable {
		r.endings = append(r.endings, fmt.Sprintf("line %d: %s", line.Number, describe(a.end)))
	}
}
