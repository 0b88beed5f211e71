package entry_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const (
	samplePath = "testdata/p4info.txtpb"
	forward    = `action {action {action_id: 11 params {param_id: 1 value: "\1"} params {param_id: 2 value: "\2"}}}`
)

func sample(tb testing.TB) *entry.Program {
	tb.Helper()
	program, err := entry.ReadProgram(samplePath)
	if err != nil {
		tb.Fatal(err)
	}
	return program
}

func update(tb testing.TB, op, entity string) *p4v1.Update {
	tb.Helper()
	u := new(p4v1.Update)
	if err := prototext.Unmarshal(fmt.Appendf(nil, "type: %s entity {%s}", op, entity), u); err != nil {
		tb.Fatal(err)
	}
	return u
}

func route(rest string) string { return `table_entry {table_id: 1 ` + rest + `}` }
func acl(rest string) string {
	return `table_entry {table_id: 2 priority: 1 ` + rest + ` match {field_id: 1 exact {value: "\0a"}}}`
}

func multicast(rest string) string {
	return `packet_replication_engine_entry {multicast_group_entry {multicast_group_id: 1 ` + rest + `}}`
}

var spellings = map[string]struct{ op, written, canonical string }{
	"padding and the order of parameters": {"INSERT",
		route(`match {field_id: 1 lpm {value: "\0\0\x08\0" prefix_len: 1}} action {action {action_id: 11 params {param_id: 2 value: "\0\2"} params {param_id: 1 value: "\1"}}}`),
		route(`match {field_id: 1 lpm {value: "\x08\0" prefix_len: 1}}` + forward)},
	"an empty value is zero": {"DELETE",
		route(`match {field_id: 1 lpm {prefix_len: 12}}`), route(`match {field_id: 1 lpm {value: "\0" prefix_len: 12}}`)},
	"a delete is only a key": {"DELETE", route(`action {action {action_id: 99}} metadata: "x"`), route(``)},
	"a whole range is no match, and a string keeps its zeros": {"DELETE",
		acl(`match {field_id: 3 range {high: "\x0f\xff"}}`), acl(``)},
	"the order of fields": {"DELETE", acl(`match {field_id: 4 optional {value: "\0\6"}}`),
		`table_entry {table_id: 2 priority: 1 match {field_id: 1 exact {value: "\0a"}} match {field_id: 4 optional {value: "\6"}}}`},
	"the order of members": {"INSERT",
		`action_profile_group {action_profile_id: 21 group_id: 1 members {member_id: 2 weight: 1} members {member_id: 1 weight: 3}}`,
		`action_profile_group {action_profile_id: 21 group_id: 1 members {member_id: 1 weight: 3} members {member_id: 2 weight: 1}}`},
	"the order of replicas": {"MODIFY",
		multicast(`replicas {port: "\1\0"} replicas {egress_port: 2}`), multicast(`replicas {egress_port: 2} replicas {port: "\1\0"}`)},
}

func TestCanonicalForm(t *testing.T) {
	for name, c := range spellings {
		t.Run(name, func(t *testing.T) {
			written := update(t, c.op, c.written)
			got, err := sample(t).Canonical(written)
			if want := update(t, c.op, c.canonical).GetEntity(); err != nil || !proto.Equal(got, want) {
				t.Errorf("got %v (%v), want %v", got, err, want)
			}
			if !proto.Equal(written, update(t, c.op, c.written)) {
				t.Errorf("the update was changed to %v", written)
			}
		})
	}
}

var faults = []struct {
	op, entity string
	code       codes.Code
	says       string
	ambiguous  bool
}{
	{"INSERT", ``, codes.Unknown, "no entity", false},
	{"UNSPECIFIED", route(forward), codes.InvalidArgument, "not an INSERT", false},
	{"INSERT", route(``), codes.InvalidArgument, "no action", false},
	{"DELETE", `table_entry {table_id: 9}`, codes.InvalidArgument, "id 9", false},
	{"DELETE", route(`is_default_action: true`), codes.InvalidArgument, "only be modified", false},
	{"DELETE", route(`match {field_id: 1 lpm {value: "\x10\0" prefix_len: 1}}`), codes.InvalidArgument, "13 bits", false},
	{"DELETE", route(`match {field_id: 1 lpm {prefix_len: -2147483648}}`), codes.InvalidArgument, "prefix length", false},
	{"DELETE", route(`match {field_id: 2 exact {}}`), codes.InvalidArgument, "lacks", false},
	{"DELETE", route(`match {field_id: 1 lpm {value: "\x0a\x01" prefix_len: 4}}`), codes.InvalidArgument, "0xa01/4 has bits set beyond the prefix: did you mean 0xa00/4?", false},
	{"DELETE", route(`priority: -1`), codes.InvalidArgument, "no priority", true},
	{"DELETE", acl(`match {field_id: 2 ternary {value: "\1\0" mask: "\xff"}}`), codes.InvalidArgument, "outside the mask", false},
	{"DELETE", acl(`match {field_id: 3 range {low: "\1\0" high: "\xff"}}`), codes.InvalidArgument, "above its end", false},
	{"INSERT", route(`action {action {action_id: 12}}`), codes.PermissionDenied, "only be a default", false},
	{"INSERT", route(`action {action {action_id: 11 params {param_id: 1} params {param_id: 1}}}`), codes.InvalidArgument, "twice", true},
	{"INSERT", route(`action {action_profile_group_id: 1}`), codes.InvalidArgument, "no action profile", false},
	{"INSERT", `action_profile_member {action_profile_id: 21 action {action_id: 12}}`, codes.InvalidArgument, "id 12", false},
	{"INSERT", multicast(`replicas {port: "\0\2"} replicas {egress_port: 2}`), codes.InvalidArgument, "same port", false},
}

func TestMalformedUpdates(t *testing.T) {
	for _, c := range faults {
		_, err := sample(t).Canonical(update(t, c.op, c.entity))
		if e, ok := errors.AsType[*entry.Error](err); !ok || e.Code != c.code || e.Ambiguous != c.ambiguous || !strings.Contains(e.Message, c.says) {
			t.Errorf("%s %s: got %#v, want %v with %q", c.op, c.entity, err, c.code, c.says)
		}
	}
}

func TestEveryPrefixIsJudgedAsArithmeticDoesAndHasItsOwnKey(t *testing.T) {
	const width = 12
	program, keys := sample(t), map[entry.Key]bool{}
	for length := int32(1); length <= width; length++ {
		for value := range uint64(2 << width) {
			lpm := &p4v1.FieldMatch_Lpm{Lpm: &p4v1.FieldMatch_LPM{Value: entry.Uint(value), PrefixLen: length}}
			key, err := program.TableKey(&p4v1.TableEntry{TableId: 1, Match: []*p4v1.FieldMatch{{FieldId: 1, FieldMatchType: lpm}}})
			if valid := value < 1<<width && value%(1<<(width-length)) == 0; valid != (err == nil) {
				t.Fatalf("%#x/%d: %v", value, length, err)
			}
			if err == nil {
				keys[entry.KeyOf(entry.Table(key))] = true
			}
		}
	}
	if want := 2<<width - 2; len(keys) != want {
		t.Errorf("%d keys, want %d", len(keys), want)
	}
}

func FuzzCanonical(f *testing.F) {
	add := func(op, entity string) {
		wire, err := proto.Marshal(update(f, op, entity))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(wire)
	}
	for _, c := range spellings {
		add(c.op, c.written)
	}
	for _, c := range faults {
		add(c.op, c.entity)
	}
	program := sample(f)
	f.Fuzz(func(t *testing.T, wire []byte) {
		var u p4v1.Update
		if proto.Unmarshal(wire, &u) != nil {
			return
		}
		once, err := program.Canonical(&u)
		if err != nil {
			return
		}
		twice, err := program.Canonical(&p4v1.Update{Type: u.GetType(), Entity: once})
		if err != nil || !proto.Equal(once, twice) {
			t.Errorf("%v became %v (%v)", once, twice, err)
		}
	})
}
