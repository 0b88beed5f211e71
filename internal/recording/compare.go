package recording

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// SameEnd reports whether two calls ended with the same code, and with the same code for each update.
func SameEnd(a, b error) bool { return slices.Equal(allCodes(a), allCodes(b)) }

func allCodes(err error) []codes.Code {
	s := status.Convert(err)
	all := []codes.Code{s.Code()}
	for _, detail := range s.Details() {
		slot, _ := detail.(*p4v1.Error)
		all = append(all, codes.Code(slot.GetCanonicalCode()))
	}
	return all
}

func ending(err error) *status.Status {
	if errors.Is(err, io.EOF) {
		return status.New(codes.OK, "")
	}
	return status.Convert(err)
}

func describe(s *status.Status) string {
	return fmt.Sprintf("%v %q %v", s.Code(), s.Message(), s.Details())
}

// SameAnswer reports whether two messages from switches mean the same. It erases from both what may differ.
func SameAnswer(a, b proto.Message) bool { return proto.Equal(essence(a), essence(b)) }

func essence(message proto.Message) proto.Message {
	switch m := message.(type) {
	case *p4v1.ReadResponse:
		for _, entity := range m.GetEntities() {
			replication := entity.GetPacketReplicationEngineEntry()
			sortMessages(replication.GetMulticastGroupEntry().GetReplicas())
			sortMessages(replication.GetCloneSessionEntry().GetReplicas())
			sortMessages(entity.GetActionProfileGroup().GetMembers())
		}
		sortMessages(m.GetEntities())
	case *p4v1.GetForwardingPipelineConfigResponse:
		if string(m.GetConfig().GetP4DeviceConfig()) == standInConfig {
			m.Config.P4DeviceConfig = nil
		}
	case *p4v1.StreamMessageResponse:
		switch update := m.GetUpdate().(type) {
		case *p4v1.StreamMessageResponse_Arbitration:
			if standing := update.Arbitration.GetStatus(); standing != nil {
				standing.Message = ""
			}
		case *p4v1.StreamMessageResponse_Error:
			update.Error.Message, update.Error.Space = "", ""
		case *p4v1.StreamMessageResponse_Digest:
			update.Digest.Timestamp = 0
		case *p4v1.StreamMessageResponse_IdleTimeoutNotification:
			update.IdleTimeoutNotification.Timestamp = 0
		}
	}
	return message
}

func sortMessages[T proto.Message](messages []T) {
	encode := func(m T) []byte {
		encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(m) // it was decoded, so it encodes
		return encoded
	}
	slices.SortFunc(messages, func(a, b T) int { return bytes.Compare(encode(a), encode(b)) })
}
