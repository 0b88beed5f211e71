package p4router

import (
	"context"
	"errors"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func (r *router) Write(ctx context.Context, request *p4v1.WriteRequest) (*p4v1.WriteResponse, error) {
	if err := r.mayWrite(request); err != nil {
		return nil, err
	}
	if request.GetAtomicity() != p4v1.WriteRequest_CONTINUE_ON_ERROR {
		return nil, status.Error(codes.Unimplemented, "the kernel takes routes one by one, so only CONTINUE_ON_ERROR is supported")
	}
	if len(request.GetUpdates()) == 0 {
		return &p4v1.WriteResponse{}, nil
	}
	if p4front.Bracketed(ctx) {
		return &p4v1.WriteResponse{}, r.transactions.Join(ctx, r, request, func(u *p4v1.Update) error { return r.decode(u).invalid })
	}
	asks, translate := r.translator(request)
	r.device.Sync()
	results, err := r.device.Submit(ctx, admission.Proposal{
		Target: writer{r, request}, Standing: func(context.Context) error { return r.mayWrite(request) },
		Translate: translate,
		Defer:     func(pending []int) (admission.Deferral, error) { return r.deferred.Add(request, pending) },
	})
	if err != nil {
		return nil, p4front.CallError(err)
	}
	for i, err := range results {
		if asks[i].invalid != nil && err != nil {
			err = asks[i].invalid // in the mode "observe" it got as far as the device, which knows less
		}
		results[i] = withCode(err)
	}
	return &p4v1.WriteResponse{}, p4front.Answer(results)
}

// translator decodes a Write, which is done before the gate is locked, and returns the Translate of its proposal.
func (r *router) translator(request *p4v1.WriteRequest) ([]ask, func() []admission.Update) {
	asks := make([]ask, len(request.GetUpdates()))
	for i, u := range request.GetUpdates() {
		asks[i] = r.decode(u)
	}
	return asks, func() []admission.Update {
		updates := make([]admission.Update, len(asks))
		for i := range asks {
			updates[i] = r.translate(&asks[i])
		}
		return updates
	}
}

// ask is one update of a Write.
type ask struct {
	kind    p4v1.Update_Type
	route   linuxfib.Route
	invalid error
}

func (r *router) decode(u *p4v1.Update) ask {
	prefix, hops, err := routerp4.Route(u)
	a := ask{kind: u.GetType(), route: linuxfib.Route{Prefix: prefix}, invalid: err}
	for _, h := range hops {
		name, known := r.interfaces[h.Port]
		switch {
		case !known:
			a.invalid = status.Errorf(codes.InvalidArgument, "there is no port %d", h.Port)
		case h.Weight > linuxfib.MaxWeight:
			a.invalid = status.Errorf(codes.InvalidArgument, "the weight %d is above %d", h.Weight, linuxfib.MaxWeight)
		}
		a.route.NextHops = append(a.route.NextHops, linuxfib.NextHop{Gateway: h.Gateway, Interface: name, Weight: uint16(h.Weight)})
	}
	return a
}

func (r *router) translate(a *ask) (u admission.Update) {
	switch {
	case a.invalid != nil:
		return admission.Update{Invalid: a.invalid}
	case a.kind == p4v1.Update_DELETE:
		u = r.device.Delete(a.route.Prefix)
	case a.kind == p4v1.Update_INSERT:
		u = r.device.PutIf(a.route, linuxdev.IfAbsent)
	default:
		u = r.device.PutIf(a.route, linuxdev.IfPresent)
	}
	if u.Invalid != nil && !errors.Is(u.Invalid, linuxfib.ErrUnusable) {
		u.Invalid = status.Error(codes.InvalidArgument, u.Invalid.Error())
	}
	return u
}

// writer installs a write only while its client is the primary, for a write may be held for long.
type writer struct {
	*router
	request *p4v1.WriteRequest
}

func (w writer) Install(ctx context.Context, batch dataplane.Batch) ([]error, error) {
	if err := w.mayWrite(w.request); err != nil {
		return nil, err
	}
	return w.device.Install(ctx, batch)
}

// withCode gives the failures of the device and the kernel their P4Runtime codes.
func withCode(err error) error {
	var code codes.Code
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, linuxdev.ErrExists):
		code = codes.AlreadyExists
	case errors.Is(err, linuxdev.ErrMissing):
		code = codes.NotFound
	case errors.Is(err, linuxfib.ErrForeign), errno == syscall.EPERM:
		code = codes.PermissionDenied
	case errors.Is(err, linuxfib.ErrUnusable), errors.Is(err, linuxfib.ErrUnread), errno == syscall.ENETDOWN:
		code = codes.Unavailable
	case errno != 0 && dataplane.AsUnclear(err) == nil:
		code = codes.InvalidArgument
	default:
		return err
	}
	return status.Error(code, err.Error())
}
