package entry_test

import (
	"errors"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestRecordedErrorListsAreRebuiltExactly(t *testing.T) {
	lists := 0
	for _, name := range recording.Names(t) {
		var request *p4v1.WriteRequest
		for _, line := range recording.Load(t, name) {
			if write, ok := line.Proto.(*p4v1.WriteRequest); ok {
				request = write
			}
			if line.RPC != "Write" || line.Dir != recording.Status {
				continue
			}
			slots, ok := entry.Slots(line.Status.Err(), len(request.GetUpdates()))
			if ok != (line.Code == codes.OK || line.Code == codes.Unknown) {
				t.Errorf("%s:%d: a list was found: %v, with the code %v", name, line.Number, ok, line.Code)
			}
			if ok && line.Code != codes.OK {
				lists++
				if rebuilt := entry.WriteError(slots); !errors.Is(rebuilt, line.Status.Err()) {
					t.Errorf("%s:%d: got %v", name, line.Number, status.Convert(rebuilt).Proto())
				}
			}
		}
	}
	if lists == 0 {
		t.Error("the recordings hold no error list")
	}
}

func TestOnlyAWholeListIsTrusted(t *testing.T) {
	err := entry.WriteError([]*p4v1.Error{nil, entry.Slot(status.Error(codes.NotFound, "bad \xff text"))})
	if slots, ok := entry.Slots(err, 2); !ok || entry.Failed(slots[0]) || slots[1].GetCanonicalCode() != int32(codes.NotFound) {
		t.Errorf("got %v, %v", slots, ok)
	}
	noFailure, _ := status.New(codes.Unknown, "").WithDetails(&p4v1.Error{})
	foreign, _ := status.New(codes.Unknown, "").WithDetails(&p4v1.Uint128{Low: 1})
	for _, unclear := range []error{err, noFailure.Err(), foreign.Err(), status.Error(codes.Unknown, ""), errors.New("lost")} {
		if slots, ok := entry.Slots(unclear, 1); ok {
			t.Errorf("%v was read as %v", unclear, slots)
		}
	}
	if err := entry.WriteError([]*p4v1.Error{nil, {}}); err != nil {
		t.Errorf("two successes gave %v", err)
	}
}
