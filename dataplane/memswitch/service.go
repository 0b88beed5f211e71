package memswitch

import (
	"context"
	"errors"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

var (
	errNotPrimary = status.Error(codes.PermissionDenied, "this election id is not the primary's")
	errNoPipeline = status.Error(codes.FailedPrecondition, "the device has no pipeline")
	errCrashed    = status.Error(codes.Unavailable, "the switch has crashed")
)

func (p *process) Capabilities(context.Context, *p4v1.CapabilitiesRequest) (*p4v1.CapabilitiesResponse, error) {
	return &p4v1.CapabilitiesResponse{P4RuntimeApiVersion: "1.3.0"}, nil
}

func (p *process) Write(ctx context.Context, request *p4v1.WriteRequest) (*p4v1.WriteResponse, error) {
	var hook WriteHook
	p.locked(func() { hook = p.hooks.write })
	if hook == nil {
		return &p4v1.WriteResponse{}, p.write(request)
	}
	return &p4v1.WriteResponse{}, hook(ctx, request, func() error { return p.write(request) })
}

func (p *process) write(request *p4v1.WriteRequest) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.mayWrite(request.GetDeviceId(), request.GetElectionId()) {
		return errNotPrimary
	}
	t, err := p.tablesOf(request.GetDeviceId())
	switch {
	case err != nil:
		return err
	case request.GetAtomicity() == p4v1.WriteRequest_CONTINUE_ON_ERROR:
		return p.applyAll(request.GetUpdates(), p.hooks.update)
	case !p.options.Atomic:
		return status.Error(codes.Unimplemented, "only CONTINUE_ON_ERROR is supported")
	}
	before, logged := t.clone(), len(p.log.applied)
	if err = p.applyAll(request.GetUpdates(), p.hooks.update); err == nil {
		return nil
	}
	*t, p.log.applied = *before, p.log.applied[:logged]
	slots, _ := entry.Slots(err, len(request.GetUpdates()))
	for i, slot := range slots {
		if !entry.Failed(slot) {
			slots[i] = entry.Slot(status.Error(codes.Aborted, "another update of the batch failed"))
		}
	}
	return entry.WriteError(slots)
}

func (s *Switch) applyAll(updates []*p4v1.Update, hook func(*p4v1.Update) error) error {
	slots := make([]*p4v1.Error, len(updates))
	for i, update := range updates {
		var err error
		if hook != nil {
			err = hook(update)
		}
		if err == nil {
			err = s.device.addressed.apply(update)
		}
		if slots[i] = entry.Slot(err); err == nil {
			note(s, &s.log.applied, update)
		}
	}
	return entry.WriteError(slots)
}

// tablesOf returns what a Read or a Write addresses.
func (p *process) tablesOf(deviceID uint64) (*tables, error) {
	switch {
	case !p.device.configured[deviceID]:
		return nil, errNoPipeline
	case deviceID != p.options.DeviceID || p.device.addressed == nil:
		p.crash()
		return nil, errCrashed
	}
	return p.device.addressed, nil
}

func (p *process) Read(request *p4v1.ReadRequest, out grpc.ServerStreamingServer[p4v1.ReadResponse]) error {
	var hook func(context.Context, *p4v1.ReadRequest) error
	p.locked(func() { hook = p.hooks.read })
	if hook != nil {
		if err := hook(out.Context(), request); err != nil {
			return err
		}
	}
	response, err := p.read(request)
	if response != nil {
		if sendErr := out.Send(response); sendErr != nil {
			return errors.Join(err, sendErr)
		}
	}
	return err
}

// read stops at the first entity that fails, and returns what it has found until then.
func (p *process) read(request *p4v1.ReadRequest) (*p4v1.ReadResponse, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, err := p.tablesOf(request.GetDeviceId())
	if err != nil {
		return nil, err
	}
	response := &p4v1.ReadResponse{}
	if p.device.wedged {
		return response, status.Error(codes.Unknown, "the tables cannot be read since a pipeline failed to load")
	}
	for _, filter := range request.GetEntities() {
		found, err := t.read(filter)
		if err != nil {
			return response, err
		}
		response.Entities = append(response.Entities, found...)
	}
	return response, nil
}
