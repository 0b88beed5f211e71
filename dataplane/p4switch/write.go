package p4switch

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// updatesField is the number of WriteRequest.updates.
const updatesField protowire.Number = 4

// Split takes an encoded WriteRequest apart into its updates and everything else, byte for byte.
func Split(request []byte) (envelope Envelope, updates [][]byte, err error) {
	for len(request) > 0 {
		number, kind, size := protowire.ConsumeField(request)
		if size < 0 {
			return Envelope{}, nil, protowire.ParseError(size)
		}
		switch field := request[:size]; {
		case number == updatesField && kind == protowire.BytesType:
			_, _, tagSize := protowire.ConsumeTag(field)
			update, _ := protowire.ConsumeBytes(field[tagSize:])
			updates = append(updates, update)
		case updates == nil:
			envelope.before = append(envelope.before, field...)
		default:
			envelope.after = append(envelope.after, field...)
		}
		request = request[size:]
	}
	return envelope, updates, nil
}

// Envelope is a WriteRequest without its updates: the device, the role, the election id, the atomicity,
// and any field that this program does not know.
type Envelope struct{ before, after []byte }

// Seal returns the request with the given updates.
func (e Envelope) Seal(batch dataplane.Batch) []byte {
	size := len(e.before) + len(e.after)
	for _, u := range batch {
		size += protowire.SizeTag(updatesField) + protowire.SizeBytes(len(u.Wire))
	}
	request := append(make([]byte, 0, size), e.before...)
	for _, u := range batch {
		request = protowire.AppendBytes(protowire.AppendTag(request, updatesField, protowire.BytesType), u.Wire)
	}
	return append(request, e.after...)
}

// Writer is a [dataplane.Target] that writes in the name of one client. The wire form of an update is
// an encoded p4.v1.Update.
type Writer struct {
	Envelope Envelope
	// Send makes a Write call.
	Send    func(ctx context.Context, request []byte) (response []byte, err error)
	Timeout time.Duration

	// Calls counts the batches. Sent is the size of the last one, and Response and Status are its answer, untouched.
	Calls, Sent int
	Response    []byte
	Status      error
}

// Install sends a batch. Each failure has a [*Failure] in it.
func (w *Writer) Install(ctx context.Context, batch dataplane.Batch) ([]error, error) {
	// A deadline would travel to the switch and cost a timer at each end. Cancelling does as well.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.AfterFunc(w.Timeout, cancel)
	w.Calls, w.Sent = w.Calls+1, len(batch)
	w.Response, w.Status = w.Send(ctx, w.Envelope.Seal(batch))
	if !timer.Stop() && status.Code(w.Status) == codes.Canceled {
		w.Status = status.Errorf(codes.DeadlineExceeded, "interlock: the switch did not answer within %v", w.Timeout)
	}
	if w.Status == nil {
		return nil, nil
	}
	slots, listed := entry.Slots(w.Status, len(batch))
	if !listed {
		return nil, Classify(w.Status)
	}
	failures := make([]error, len(batch))
	for i, slot := range slots {
		if !entry.Failed(slot) {
			continue
		}
		if failures[i] = (&Failure{slot}); !leavesNothing(codes.Code(slot.GetCanonicalCode())) {
			failures[i] = &dataplane.Unclear{Err: failures[i]}
		}
	}
	return failures, nil
}

// Classify wraps the error of a whole call as [dataplane.Unclear], unless a switch gives it before it does anything.
func Classify(err error) error {
	switch status.Code(err) {
	case codes.PermissionDenied, codes.Unauthenticated, codes.NotFound, codes.InvalidArgument, codes.Unimplemented:
		return err
	case codes.DeadlineExceeded, codes.Canceled:
		return &dataplane.Unclear{Err: err, Running: true}
	default:
		return &dataplane.Unclear{Err: err}
	}
}

// leavesNothing reports whether an update that failed with this code was turned down, and did not break off.
func leavesNothing(code codes.Code) bool {
	switch code {
	case codes.InvalidArgument, codes.NotFound, codes.AlreadyExists, codes.PermissionDenied, codes.ResourceExhausted,
		codes.FailedPrecondition, codes.OutOfRange, codes.Unimplemented:
		return true
	default:
		return false
	}
}

// Failure is the switch's own answer to one update.
type Failure struct{ Slot *p4v1.Error }

func (f *Failure) Error() string {
	return codes.Code(f.Slot.GetCanonicalCode()).String() + ": " + f.Slot.GetMessage()
}

// Is lets errors.Is find [dataplane.ErrConflict].
func (f *Failure) Is(target error) bool {
	code := codes.Code(f.Slot.GetCanonicalCode())
	return target == dataplane.ErrConflict && (code == codes.AlreadyExists || code == codes.NotFound)
}
