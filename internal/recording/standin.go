package recording

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// This file stands in for what the recordings leave out: the compiled programs and the effects of real packets.

const standInConfig = "{}"

// Initial returns what the compiled programs hold and their P4Info files do not tell: that the table of basic drops
// by default, and the constant entries of calc.
func Initial() []*p4v1.TableEntry {
	const basicTable, basicDrop, calcTable = 37375156, 25652968, 35792087
	call := func(action uint32) *p4v1.TableAction {
		return &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: &p4v1.Action{ActionId: action}}}
	}
	entries := []*p4v1.TableEntry{{TableId: basicTable, IsDefaultAction: true, Action: call(basicDrop)}}
	for i, action := range []uint32{24785092, 22867470, 32601303, 17405675, 31935968} {
		operator := &p4v1.FieldMatch_Exact_{Exact: &p4v1.FieldMatch_Exact{Value: []byte{"+-&|^"[i]}}}
		entries = append(entries, &p4v1.TableEntry{
			TableId: calcTable, Match: []*p4v1.FieldMatch{{FieldId: 1, FieldMatchType: operator}}, Action: call(action),
		})
	}
	return entries
}

// provoke makes the switch send a stream message that a packet or a timer caused in the recording.
func provoke(sw *memswitch.Switch, line Line) error {
	message, _ := line.Proto.(*p4v1.StreamMessageResponse)
	switch update := message.GetUpdate().(type) {
	case *p4v1.StreamMessageResponse_Packet:
		return sw.PacketIn(update.Packet)
	case *p4v1.StreamMessageResponse_Digest:
		return sw.Digest(update.Digest.GetDigestId(), update.Digest.GetData()...)
	case *p4v1.StreamMessageResponse_IdleTimeoutNotification:
		return sw.Expire()
	}
	return nil
}

// countPackets sets the counters that are read before the next Write to what real packets made of them.
func countPackets(sw *memswitch.Switch, rest []Line) error {
	for _, line := range rest {
		if line.RPC == "Write" {
			break
		}
		response, _ := line.Proto.(*p4v1.ReadResponse)
		for _, e := range response.GetEntities() {
			if e.GetCounterEntry() == nil && e.GetDirectCounterEntry() == nil {
				continue
			}
			if err := sw.Apply(&p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e}); err != nil {
				return err
			}
		}
	}
	return nil
}

// enact does or checks what an event line says in words.
func enact(sw *memswitch.Switch, line Line, rest []Line) error {
	if strings.Contains(line.Note, "had died") {
		if !sw.Crashed() {
			return errors.New("the switch is still alive")
		}
		return nil
	}
	var count uint32
	if _, err := fmt.Sscanf(line.Note, "%d /32 entries from 10.1.0.0 upward", &count); err != nil {
		return fmt.Errorf("unknown event %q", line.Note)
	}
	next, _ := rest[0].Proto.(*p4v1.WriteRequest)
	for i := range count {
		e := proto.CloneOf(next.GetUpdates()[0].GetEntity().GetTableEntry())
		e.GetMatch()[0].GetLpm().Value = binary.BigEndian.AppendUint32(nil, 10<<24|1<<16|i)
		if err := sw.Apply(&p4v1.Update{Type: p4v1.Update_INSERT, Entity: entry.Table(e)}); err != nil {
			return err
		}
	}
	return nil
}
