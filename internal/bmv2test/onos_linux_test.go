package bmv2test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Parts of entities of onos-basic, in protobuf's text form.
const (
	firstTable = `table_id: 33561568 priority: 1 match {field_id: 4 ternary {value: "\x08\0" mask: "\xff\xff"}}`
	toNextHop  = `action {action {action_id: 16777316 params {param_id: 1 value: "\1"}}}`
	toCPU      = `action {action {action_id: 16783057}}`
	nextHop    = `table_id: 33594717 match {field_id: 1 exact {value: "\1"}}`
	selector   = `action_profile_id: 285253634`
)

func output(port int) string {
	return fmt.Sprintf(`action {action_id: 16796092 params {param_id: 1 value: "\%o"}}`, port)
}

func parse(t *testing.T, op p4v1.Update_Type, format string, args ...any) *p4v1.Update {
	t.Helper()
	entity := new(p4v1.Entity)
	must(t, prototext.Unmarshal(fmt.Appendf(nil, format, args...), entity))
	return &p4v1.Update{Type: op, Entity: entity}
}

func TestLoopsThroughSelectors(t *testing.T) {
	const insert, modify = p4v1.Update_INSERT, p4v1.Update_MODIFY
	member := func(op p4v1.Update_Type, id, port int) *p4v1.Update {
		return parse(t, op, `action_profile_member {%s member_id: %d %s}`, selector, id, output(port))
	}
	group := func(op p4v1.Update_Type, other int) *p4v1.Update {
		return parse(t, op, `action_profile_group {%s group_id: 1 members {member_id: 1 weight: 3} members {member_id: %d weight: 2}}`, selector, other)
	}
	oneShot := func(op p4v1.Update_Type, port int) *p4v1.Update {
		return parse(t, op, `table_entry {%s action {action_profile_action_set {action_profile_actions {%s weight: 2} action_profile_actions {%s weight: 1}}}}`,
			nextHop, output(2), output(port))
	}
	steer := parse(t, insert, `table_entry {%s %s}`, firstTable, toNextHop)

	// s1 spreads over s3 and its host h1 with a group, and s3 sends on to s2 with a one-shot.
	p := newPod(t, "onos-basic", "", loopPolicy)
	p.accepts("s1", steer, member(insert, 1, 1), member(insert, 2, 3), member(insert, 3, 4), group(insert, 2),
		parse(t, insert, `table_entry {%s action {action_profile_group_id: 1}}`, nextHop))
	p.accepts("s3", steer, oneShot(insert, 2))
	p.accepts("s4", steer, oneShot(insert, 2))
	for range 2 {
		p.refuses("s3", oneShot(modify, 1), codes.FailedPrecondition, "no-loops")
		p.refuses("s1", group(modify, 3), codes.FailedPrecondition, "no-loops")
		p.refuses("s1", member(modify, 2, 4), codes.FailedPrecondition, "no-loops")
		p.restartAgent()
	}
	p.accepts("s1", member(modify, 2, 2))
	p.accepts("s3", oneShot(modify, 1))
}

// bmv2 cannot reconcile a program that has counters. Writes then go to the new tables, and packets follow the old.
func TestFailedReconcile(t *testing.T) {
	send := func(op p4v1.Update_Type, port int) *p4v1.Update {
		return parse(t, op, `table_entry {%s action {action {action_id: 16822046 params {param_id: 1 value: "\%o"}}}}`, firstTable, port)
	}
	p := newPod(t, "onos-basic", "", loopPolicy)
	s3 := p.switches["s3"]
	p.accepts("s3", send(p4v1.Update_INSERT, 1))
	if s3.setPipeline(p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT, p.config) == nil {
		t.Skip("this switch can reconcile")
	}
	p.accepts("s3", send(p4v1.Update_DELETE, 1))

	before, err := p.end("s3-p1").Sent()
	must(t, err)
	p.packetOut("s1", 3)
	eventually(t, func() error {
		if after, err := p.end("s3-p1").Sent(); err != nil || after == before {
			return errors.Join(err, errors.New("the deleted entry forwards no more"))
		}
		return nil
	})
	p.refuses("s1", send(p4v1.Update_INSERT, 3), codes.FailedPrecondition, "no-loops")

	must(t, s3.setPipeline(p4v1.SetForwardingPipelineConfigRequest_COMMIT, nil))
	p.accepts("s1", send(p4v1.Update_INSERT, 3))
}

// frameStart is an Ethernet header and the first byte of an IPv4 header.
const frameStart = "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x08\x00\x45"

func (p *pod) packetOut(name string, port byte) {
	p.t.Helper()
	out := &p4v1.PacketOut{Payload: append([]byte(frameStart), make([]byte, 45)...), Metadata: []*p4v1.PacketMetadata{{MetadataId: 1, Value: []byte{port}}}}
	must(p.t, p.switches[name].stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Packet{Packet: out}}))
}

func TestPacketsInAndOut(t *testing.T) {
	p := newPod(t, "onos-basic", "", loopPolicy)
	p.accepts("s3", parse(t, p4v1.Update_INSERT, `table_entry {%s %s}`, firstTable, toCPU))
	p.packetOut("s1", 3)

	// Ending the agent ends the wait.
	defer time.AfterFunc(patience, func() { _ = p.agent.cmd.Process.Kill() }).Stop()
	message, err := p.switches["s3"].stream.Recv()
	must(t, err)
	if in := message.GetPacket(); !bytes.HasPrefix(in.GetPayload(), []byte(frameStart)) || !bytes.Equal(in.GetMetadata()[0].GetValue(), []byte{1}) {
		t.Errorf("got %v, want the frame from port 1", message)
	}
}
