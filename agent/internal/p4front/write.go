package p4front

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/proxy"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// errorSpace marks the errors that the agent gives in place of the switch.
const errorSpace = "interlock"

// client is who a Write is from. A connection says nothing of that, and an unset election id is not zero.
type client struct {
	role      string
	roleID    uint64
	elected   bool
	high, low uint64
}

func clientOf(r *p4v1.WriteRequest) client {
	id := r.GetElectionId()
	return client{r.GetRole(), r.GetRoleId(), id != nil, id.GetHigh(), id.GetLow()}
}

func (f *Front) write(ctx context.Context, call *proxy.Call) ([]byte, error) {
	var request p4v1.WriteRequest
	if err := proto.Unmarshal(call.Request, &request); err != nil {
		return nil, malformed(err)
	}
	envelope, wire, err := p4switch.Split(call.Request)
	if err != nil {
		return nil, malformed(err)
	}
	if len(wire) == 0 {
		return call.Forward(ctx, call.Request)
	}
	w := &p4switch.Writer{Envelope: envelope, Send: call.Forward, Timeout: f.options.Timeout}
	if Bracketed(ctx) {
		return nil, f.bracket(ctx, w, &request)
	}
	d := f.devices[request.GetDeviceId()]
	if d == nil {
		return f.writeUnguarded(ctx, call, w, &request)
	}
	from := clientOf(&request)
	results, err := d.Submit(ctx, admission.Proposal{
		Target: w, Atomicity: atomicityOf(&request), Translate: d.translator(request.GetUpdates(), wire),
		Standing: func(ctx context.Context) error { return d.standing(ctx, *w, from) },
		Defer:    func(pending []int) (admission.Deferral, error) { return d.deferred.Add(&request, pending) },
	})
	if err != nil {
		return nil, callError(err)
	}
	accepted := slices.Contains(results, nil)
	if accepted {
		d.obeys(from)
	}
	if w.Calls == 1 && w.Sent == len(wire) {
		return w.Response, w.Status
	}
	if w.Calls == 0 && !accepted {
		last := d.writer.Load()
		if err := probe(ctx, w, last != nil && *last == from); err != nil {
			return nil, err
		}
	}
	return w.Response, answer(results)
}

func atomicityOf(request *p4v1.WriteRequest) admission.Atomicity {
	switch request.GetAtomicity() {
	case p4v1.WriteRequest_CONTINUE_ON_ERROR:
		return admission.Partial
	case p4v1.WriteRequest_DATAPLANE_ATOMIC:
		return admission.Instant
	default:
		return admission.AllOrNothing
	}
}

// writeUnguarded deals with a device id that is not in the configuration. It may be the configuration that is wrong.
func (f *Front) writeUnguarded(ctx context.Context, call *proxy.Call, w *p4switch.Writer, request *p4v1.WriteRequest) ([]byte, error) {
	why := fmt.Sprintf("undecided: device id %d is not guarded at this address", request.GetDeviceId())
	if f.options.PassUnguarded {
		f.options.Logger.Warn("alarm", "kind", "undecided", "reason", why)
		return call.Forward(ctx, call.Request)
	}
	if err := probe(ctx, w, false); err != nil {
		return nil, err
	}
	f.options.Logger.Warn("update refused", "cause", "undecided", "reason", why)
	return nil, answer(slices.Repeat([]error{&admission.Refusal{Cause: admission.Undecided, Line: why}}, len(request.GetUpdates())))
}

// probe returns the error that the switch would have given the call as a whole, such as "not primary", which a verdict
// on its content must not mask. It asks with a Write of no updates. Some switches accept that from anyone,
// so for a client that has not written before it asks again, with one update that has no entity.
func probe(ctx context.Context, w *p4switch.Writer, familiar bool) error {
	if _, err := w.Install(ctx, nil); err != nil || familiar {
		return w.Status
	}
	hollow := dataplane.Batch{{Wire: []byte{1 << 3, byte(p4v1.Update_MODIFY)}}}
	_, err := w.Install(ctx, hollow)
	if code := status.Code(w.Status); err != nil && (code == codes.PermissionDenied || code == codes.FailedPrecondition || code == codes.NotFound) {
		return w.Status
	}
	return nil
}

// answer puts each result in the slot of its update.
func answer(results []error) error {
	slots := make([]*p4v1.Error, len(results))
	for i, err := range results {
		if failure, ok := errors.AsType[*p4switch.Failure](err); ok {
			slots[i] = failure.Slot
		} else if refusal, ok := errors.AsType[*admission.Refusal](err); ok {
			slots[i] = &p4v1.Error{CanonicalCode: int32(codeOf(refusal.Cause)), Message: textfile.Printable(refusal.Line), Space: errorSpace}
		} else {
			slots[i] = entry.Slot(err)
		}
	}
	return entry.WriteError(slots)
}

func codeOf(cause admission.Cause) codes.Code {
	switch cause {
	case admission.Exists:
		return codes.AlreadyExists
	case admission.Missing:
		return codes.NotFound
	case admission.Aborted:
		return codes.Aborted
	case admission.Full:
		return codes.ResourceExhausted
	case admission.Malformed:
		return codes.InvalidArgument
	default:
		return codes.FailedPrecondition
	}
}
