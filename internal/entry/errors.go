package entry

import (
	"fmt"
	"slices"
	"strings"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Error says why an update is malformed.
type Error struct {
	Code    codes.Code
	Message string
	// Ambiguous is set if bmv2 would accept the update and guess at its meaning. It must not be passed on unchecked.
	Ambiguous bool
}

func (e *Error) Error() string { return e.Message }

// GRPCStatus lets status.Code and a gRPC server see the code.
func (e *Error) GRPCStatus() *status.Status { return status.New(e.Code, e.Message) }

func errorf(code codes.Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return errorf(codes.InvalidArgument, format, args...) }

func ambiguous(format string, args ...any) error {
	return &Error{Code: codes.InvalidArgument, Message: fmt.Sprintf(format, args...), Ambiguous: true}
}

// Slot turns the outcome of one update into its place in the error list. It returns nil for nil.
func Slot(err error) *p4v1.Error {
	if err == nil {
		return nil
	}
	s := status.Convert(err)
	return &p4v1.Error{CanonicalCode: int32(s.Code()), Message: strings.ToValidUTF8(s.Message(), "\uFFFD")}
}

// Failed reports whether a slot, which may be nil, tells of a failure.
func Failed(slot *p4v1.Error) bool { return slot.GetCanonicalCode() != int32(codes.OK) }

// WriteError returns what a Write must answer, given one slot for each update: nil if none failed, else UNKNOWN
// with the whole list. A nil slot is a success.
func WriteError(slots []*p4v1.Error) error {
	if !slices.ContainsFunc(slots, Failed) {
		return nil
	}
	s := &spb.Status{Code: int32(codes.Unknown), Details: make([]*anypb.Any, len(slots))}
	for i, slot := range slots {
		if slot == nil {
			slot = &p4v1.Error{}
		}
		var err error
		if s.Details[i], err = anypb.New(slot); err != nil {
			return status.Errorf(codes.Internal, "the outcome of update %d cannot be encoded: %v", i+1, err)
		}
	}
	return status.ErrorProto(s)
}

// Slots returns the outcome of each update of a Write, given how many there were and what the call returned.
// If err is nil, so is every slot. It returns false if the call failed as a whole or the list is not whole: then the
// answer does not tell which updates were applied.
func Slots(err error, updates int) ([]*p4v1.Error, bool) {
	slots := make([]*p4v1.Error, updates)
	if err == nil {
		return slots, true
	}
	s := status.Convert(err)
	details := s.Proto().GetDetails()
	if s.Code() != codes.Unknown || len(details) != updates {
		return nil, false
	}
	for i, detail := range details {
		slots[i] = new(p4v1.Error)
		if detail.UnmarshalTo(slots[i]) != nil {
			return nil, false
		}
	}
	if !slices.ContainsFunc(slots, Failed) {
		return nil, false
	}
	return slots, true
}
