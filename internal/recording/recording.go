// Package recording reads and replays recorded conversations with a real bmv2 switch.
package recording

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Dir says what happened on a line.
type Dir string

// The kinds of line.
const (
	Request   Dir = "request"
	Response  Dir = "response"
	Status    Dir = "status"     // the call ended
	CloseSend Dir = "close_send" // the client half-closed its stream
	PacketTx  Dir = "packet_tx"  // a frame was sent into Port
	PacketRx  Dir = "packet_rx"  // a frame left Port
	Event     Dir = "event"      // something that Note describes
)

// Line is one step of a recording.
type Line struct {
	Number       int        `json:"-"`
	RPC          string     `json:"rpc"` // a P4Runtime method, or /service/method for another service
	Dir          Dir        `json:"dir"`
	Client       string     `json:"client"` // which StreamChannel
	Note         string     `json:"note"`
	Bytes        Hex        `json:"hex"`
	Text         string     `json:"text"`
	Port         int        `json:"port"`
	Code         codes.Code `json:"code"`
	Message      string     `json:"message"`
	Details      Hex        `json:"details_hex"` // a google.rpc.Status
	DetailsText  string     `json:"details_text"`
	Program      string     `json:"program"`       // whose P4Info a SetForwardingPipelineConfig carries
	BlankedBytes int        `json:"blanked_bytes"` // the length of the device config that was left out

	// Proto is Bytes decoded, on the requests and responses of P4Runtime.
	Proto proto.Message `json:"-"`
	// Status is the end of the call, with its details, on a status line.
	Status *status.Status `json:"-"`
}

// Hex is bytes that are stored as hexadecimal digits.
type Hex []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// Method returns the full gRPC name of the line's RPC.
func (l Line) Method() string {
	if strings.HasPrefix(l.RPC, "/") {
		return l.RPC
	}
	return "/p4.v1.P4Runtime/" + l.RPC
}

// Names lists the recordings.
func Names(tb testing.TB) []string {
	tb.Helper()
	names, err := filepath.Glob(filepath.Join(testenv.Data(tb, "p4", "recordings"), "*.jsonl"))
	if err != nil || len(names) == 0 {
		tb.Fatalf("no recordings found: %v", err)
	}
	for i, path := range names {
		names[i] = strings.TrimSuffix(filepath.Base(path), ".jsonl")
	}
	return names
}

// Load reads the recording of that name.
func Load(tb testing.TB, name string) []Line {
	tb.Helper()
	path := testenv.Data(tb, "p4", "recordings", name+".jsonl")
	var lines []Line
	for text := range bytes.Lines(readFile(tb, path)) {
		line := Line{Number: len(lines) + 1}
		if err := line.decode(text); err != nil {
			tb.Fatalf("%s:%d: %v", path, line.Number, err)
		}
		lines = append(lines, line)
	}
	return lines
}

// P4Info reads the P4Info of a program such as "basic". A field that the schema lacks is an error.
func P4Info(tb testing.TB, program string) *configv1.P4Info {
	tb.Helper()
	path := testenv.Data(tb, "p4", program, "p4info.txtpb")
	info := new(configv1.P4Info)
	if err := prototext.Unmarshal(readFile(tb, path), info); err != nil {
		tb.Fatalf("%s: %v", path, err)
	}
	return info
}

func readFile(tb testing.TB, path string) []byte {
	tb.Helper()
	data, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func (l *Line) decode(text []byte) error {
	if err := json.Unmarshal(text, l); err != nil {
		return err
	}
	switch {
	case l.Dir == Status:
		s := &spb.Status{}
		err := proto.Unmarshal(l.Details, s)
		s.Code, s.Message = int32(l.Code), l.Message
		l.Status = status.FromProto(s)
		return err
	case (l.Dir == Request || l.Dir == Response) && !strings.HasPrefix(l.RPC, "/"):
		var err error
		if l.Proto, err = newMessage(l.RPC, l.Dir); err != nil {
			return err
		}
		return proto.Unmarshal(l.Bytes, l.Proto)
	}
	return nil
}

func newMessage(rpc string, dir Dir) (proto.Message, error) {
	method := p4v1.File_p4_v1_p4runtime_proto.Services().Get(0).Methods().ByName(protoreflect.Name(rpc))
	if method == nil {
		return nil, fmt.Errorf("P4Runtime has no method %q", rpc)
	}
	desc := method.Input()
	if dir == Response {
		desc = method.Output()
	}
	typ, err := protoregistry.GlobalTypes.FindMessageByName(desc.FullName())
	if err != nil {
		return nil, err
	}
	return typ.New().Interface(), nil
}
