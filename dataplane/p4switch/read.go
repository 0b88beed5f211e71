package p4switch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Snapshot is what a device holds.
type Snapshot struct {
	// Info is nil if the device has no pipeline.
	Info *configv1.P4Info
	// Entities includes a default entry for each table. Its action is empty if the switch says that there is none,
	// and missing if the switch does not say.
	Entities []*p4v1.Entity
}

// Reader reads one device back.
type Reader struct {
	Conn     grpc.ClientConnInterface
	DeviceID uint64
	// Timeout bounds the wait for each message, so that a large table can take longer.
	Timeout time.Duration
	// Skip names the tables that are of no interest, and Multicast says whether multicast groups are.
	Skip      func(*configv1.Table) bool
	Multicast bool
}

// Read returns the whole forwarding state of the device, or an error. Nothing may write to it meanwhile.
func (r Reader) Read(ctx context.Context) (Snapshot, error) {
	info, err := r.pipeline(ctx)
	if info == nil {
		return Snapshot{}, err
	}
	s := Snapshot{Info: info}
	// wanted holds the action profiles to read. With one-shots there is nothing in one, and bmv2 fails the read.
	wanted, oneShots := map[uint32]bool{}, map[uint32]bool{}
	for _, t := range info.GetTables() {
		if r.Skip(t) {
			continue
		}
		entities, err := r.table(ctx, t)
		if err != nil {
			return Snapshot{}, fmt.Errorf("reading the table %q: %w", t.GetPreamble().GetName(), err)
		}
		s.Entities = append(s.Entities, entities...)
		wanted[t.GetImplementationId()] = true
		if slices.ContainsFunc(entities, isOneShot) {
			oneShots[t.GetImplementationId()] = true
		}
	}
	var filters []*p4v1.Entity
	for _, profile := range info.GetActionProfiles() {
		if id := profile.GetPreamble().GetId(); wanted[id] && !oneShots[id] {
			filters = append(filters, entry.Member(&p4v1.ActionProfileMember{ActionProfileId: id}))
			if profile.GetWithSelector() {
				filters = append(filters, entry.Group(&p4v1.ActionProfileGroup{ActionProfileId: id}))
			}
		}
	}
	if r.Multicast {
		filters = append(filters, entry.Multicast(&p4v1.MulticastGroupEntry{}))
	}
	for _, filter := range filters {
		entities, err := r.read(ctx, filter)
		if err != nil {
			return Snapshot{}, fmt.Errorf("reading members and groups: %w", err)
		}
		s.Entities = append(s.Entities, entities...)
	}
	return s, nil
}

func isOneShot(e *p4v1.Entity) bool {
	return e.GetTableEntry().GetAction().GetActionProfileActionSet() != nil
}

// pipeline returns nil and no error if there is none, which switches say in two ways.
func (r Reader) pipeline(ctx context.Context) (*configv1.P4Info, error) {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	response, err := p4v1.NewP4RuntimeClient(r.Conn).GetForwardingPipelineConfig(ctx, &p4v1.GetForwardingPipelineConfigRequest{
		DeviceId: r.DeviceID, ResponseType: p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE,
	})
	if err != nil && status.Code(err) != codes.FailedPrecondition {
		return nil, fmt.Errorf("getting the pipeline of device %d: %w", r.DeviceID, err)
	}
	return response.GetConfig().GetP4Info(), nil
}

// table reads the entries of a table, and then its default entry, which a wildcard leaves out.
func (r Reader) table(ctx context.Context, t *configv1.Table) ([]*p4v1.Entity, error) {
	id := t.GetPreamble().GetId()
	entities, err := r.read(ctx, entry.Table(&p4v1.TableEntry{TableId: id}))
	if err != nil {
		return nil, err
	}
	entities = slices.DeleteFunc(entities, func(e *p4v1.Entity) bool { return e.GetTableEntry().GetIsDefaultAction() })
	initial := entry.Table(&p4v1.TableEntry{TableId: id, IsDefaultAction: true})
	defaults, err := r.read(ctx, initial)
	if err != nil && t.GetConstDefaultActionId() == 0 && t.GetImplementationId() == 0 {
		return nil, err // a client may have changed it
	}
	if i := slices.IndexFunc(defaults, func(e *p4v1.Entity) bool { return e.GetTableEntry().GetIsDefaultAction() }); i >= 0 {
		if e := defaults[i].GetTableEntry(); e.GetAction() == nil {
			e.Action = &p4v1.TableAction{}
		}
		return append(entities, defaults[i]), nil
	}
	return append(entities, initial), nil
}

func (r Reader) read(ctx context.Context, filter *p4v1.Entity) ([]*p4v1.Entity, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(r.Timeout, func() { cancel(fmt.Errorf("no answer within %v", r.Timeout)) })
	defer silence.Stop()
	stream, err := p4v1.NewP4RuntimeClient(r.Conn).Read(ctx, &p4v1.ReadRequest{DeviceId: r.DeviceID, Entities: []*p4v1.Entity{filter}})
	var entities []*p4v1.Entity
	for err == nil {
		var response *p4v1.ReadResponse
		response, err = stream.Recv()
		entities = append(entities, response.GetEntities()...)
		silence.Reset(r.Timeout)
	}
	switch {
	case errors.Is(err, io.EOF):
		return entities, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	}
	return nil, err // what came before an error is not the whole
}
