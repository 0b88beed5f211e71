package schema_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestRecordedMessagesRoundTrip(t *testing.T) {
	checked := 0
	for _, name := range recording.Names(t) {
		t.Run(name, func(t *testing.T) {
			for _, line := range recording.Load(t, name) {
				switch {
				case line.Proto != nil:
					roundTrip(t, line, line.Proto, line.Bytes, line.Text)
				case len(line.Details) > 0:
					roundTrip(t, line, &spb.Status{}, line.Details, line.DetailsText)
				default:
					continue
				}
				checked++
			}
		})
	}
	if checked == 0 {
		t.Error("the recordings hold no messages")
	}
	t.Logf("%d messages", checked)
}

func roundTrip(t *testing.T, line recording.Line, like proto.Message, wire []byte, text string) {
	t.Helper()
	decode := func(unmarshal func([]byte, proto.Message) error, data []byte) proto.Message {
		m := like.ProtoReflect().New().Interface()
		if err := unmarshal(data, m); err != nil {
			t.Fatalf("line %d: %v", line.Number, err)
		}
		return m
	}
	decoded := decode(proto.Unmarshal, wire)
	encoded, err := proto.Marshal(decoded)
	if err != nil || len(encoded) != len(wire) || !proto.Equal(decode(proto.Unmarshal, encoded), decoded) {
		t.Errorf("line %d: %x was encoded again as %x (%v)", line.Number, wire, encoded, err)
	}
	if strings.Contains(line.Note, "unknown protobuf field") {
		decoded.ProtoReflect().SetUnknown(nil) // the text form leaves it out
	}
	if !proto.Equal(decoded, decode(prototext.Unmarshal, []byte(text))) {
		t.Errorf("line %d: decoded %v, want %s", line.Number, decoded, text)
	}
}

func TestEveryP4InfoParses(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Data(t, "p4"), "*", "*p4*info.*"))
	if err != nil || len(paths) < 14 {
		t.Fatalf("found %d P4Info files, want at least 14 (%v)", len(paths), err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		// The text parser refuses unknown fields.
		var info configv1.P4Info
		if err := prototext.Unmarshal(text, &info); err != nil || len(info.GetTables()) == 0 {
			t.Errorf("%s: %d tables, error %v", path, len(info.GetTables()), err)
		}
	}
}

func TestUnknownFieldsSurvive(t *testing.T) {
	// An entity whose table entry has the id 1 and a field numbered 1000.
	const wire = "\x12\x05\x08\x01\xc0\x3e\x07"
	var entity p4v1.Entity
	if err := proto.Unmarshal([]byte(wire), &entity); err != nil {
		t.Fatal(err)
	}
	if got, err := proto.Marshal(&entity); err != nil || string(got) != wire {
		t.Errorf("got %x, %v; want %x", got, err, wire)
	}
}
