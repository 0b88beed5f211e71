package p4front

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// tap looks into the streams that are relayed: Reads, to amend them, and arbitration.
func (f *Front) tap(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, relay grpc.StreamHandler) error {
	switch info.FullMethod {
	case p4v1.P4Runtime_StreamChannel_FullMethodName:
		return relay(server, channel{stream, f})
	case p4v1.P4Runtime_Read_FullMethodName:
		r := &amendedRead{ServerStream: stream, front: f}
		if err := relay(server, r); err != nil {
			return err
		}
		return r.finish()
	}
	return relay(server, stream)
}

type channel struct {
	grpc.ServerStream
	front *Front
}

func (c channel) SendMsg(m any) error {
	if message, ok := m.(*[]byte); ok {
		c.front.noteArbitration(*message)
	}
	return c.ServerStream.SendMsg(m)
}

// amendments returns where what the controller has written differs from what the switch holds.
// An entity is canonical, and nil if the controller has deleted it.
func (d *device) amendments() map[entry.Key]*p4v1.Entity {
	amendments := map[entry.Key]*p4v1.Entity{}
	d.deferred.amend(amendments, d.reader.Load())
	return amendments
}

// amendedRead shows a controller what it has written. Without amendments, the switch's bytes pass untouched.
type amendedRead struct {
	grpc.ServerStream
	front *Front
	// view is set by the goroutine that receives the request, before the switch can answer.
	view atomic.Pointer[readView]
}

type readView struct {
	checker    *entry.Program
	filters    []*p4v1.Entity
	amendments map[entry.Key]*p4v1.Entity
	seen       map[entry.Key]bool
	// overlay tells of repairs, also of those that are made during the Read.
	overlay *admission.Watch
}

func (r *amendedRead) RecvMsg(m any) error {
	if err := r.ServerStream.RecvMsg(m); err != nil {
		return err
	}
	var request p4v1.ReadRequest
	if message, ok := m.(*[]byte); !ok || proto.Unmarshal(*message, &request) != nil {
		return nil //nolint:nilerr // the switch has its own answer to that
	}
	if d := r.front.devices[request.GetDeviceId()]; d != nil {
		if checker := d.reader.Load(); checker != nil {
			v := &readView{checker, request.GetEntities(), d.amendments(), map[entry.Key]bool{}, d.WatchOverlay()}
			context.AfterFunc(r.Context(), v.overlay.Close)
			r.view.Store(v)
		}
	}
	return nil
}

func (r *amendedRead) SendMsg(m any) error {
	var response p4v1.ReadResponse
	v := r.view.Load()
	if message, ok := m.(*[]byte); v == nil || !ok || !v.amends() || proto.Unmarshal(*message, &response) != nil {
		return r.ServerStream.SendMsg(m)
	}
	var kept []*p4v1.Entity
	for _, e := range response.GetEntities() {
		if v.countsHidden(e) {
			continue
		}
		key := entry.KeyOf(canonical(v.checker, e))
		amended, differs := v.amendments[key]
		if !differs {
			kept = append(kept, e)
		} else if v.seen[key] = true; amended != nil {
			kept = append(kept, withCounts(amended, e))
		}
	}
	response.Entities = kept
	return r.send(&response)
}

// finish adds the entities that the switch does not hold.
func (r *amendedRead) finish() error {
	v := r.view.Load()
	if v == nil {
		return nil
	}
	keys := slices.SortedFunc(maps.Keys(v.amendments), func(a, b entry.Key) int { return cmp.Compare(keyText(a), keyText(b)) })
	var missing []*p4v1.Entity
	for _, filter := range v.filters {
		for _, key := range keys {
			if e := v.amendments[key]; e != nil && !v.seen[key] && v.selects(filter, key) {
				missing = append(missing, e)
			}
		}
	}
	const perMessage = 1000
	for part := range slices.Chunk(missing, perMessage) {
		if err := r.send(&p4v1.ReadResponse{Entities: part}); err != nil {
			return err
		}
	}
	return nil
}

func (r *amendedRead) send(response *p4v1.ReadResponse) error {
	message, err := proto.Marshal(response)
	if err != nil {
		return err
	}
	return r.ServerStream.SendMsg(&message)
}

// selects reports whether a Read with that filter asks for the entity with that key. An id of zero is a wildcard.
func (v *readView) selects(filter *p4v1.Entity, key entry.Key) bool {
	want := entry.KeyOf(filter)
	if want.Kind != key.Kind || want.Parent != 0 && want.Parent != key.Parent || want.ID != 0 && want.ID != key.ID {
		return false
	}
	e := filter.GetTableEntry()
	if len(e.GetMatch()) == 0 {
		return e.GetPriority() == 0 || e.GetPriority() == v.amendments[key].GetTableEntry().GetPriority()
	}
	exact, err := v.checker.TableKey(e)
	return err == nil && entry.KeyOf(entry.Table(exact)) == key
}

// withCounts returns an entity with the counters that the switch gave for the one that it holds in its place.
func withCounts(e, held *p4v1.Entity) *p4v1.Entity {
	from := held.GetTableEntry()
	if from.GetCounterData() == nil && from.GetMeterCounterData() == nil && from.GetTimeSinceLastHit() == nil {
		return e
	}
	to := proto.CloneOf(e.GetTableEntry())
	to.CounterData, to.MeterCounterData, to.TimeSinceLastHit = from.GetCounterData(), from.GetMeterCounterData(), from.GetTimeSinceLastHit()
	return entry.Table(to)
}

// canonical returns an entity of the switch in canonical form. A switch may hold what no client could write,
// such as a constant default. That is taken as it is.
func canonical(checker *entry.Program, e *p4v1.Entity) *p4v1.Entity {
	if tidy, err := checker.Canonical(&p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e}); err == nil {
		return tidy
	}
	return e
}
