package p4front

import (
	"cmp"
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// bracket answers a Write that asks to join a transaction.
func (f *Front) bracket(ctx context.Context, w *p4switch.Writer, request *p4v1.WriteRequest) error {
	d := f.devices[request.GetDeviceId()]
	if d == nil {
		return status.Errorf(codes.NotFound, "interlock: device id %d is not guarded at this address", request.GetDeviceId())
	}
	if err := d.standing(ctx, *w, clientOf(request)); err != nil {
		return err
	}
	checker := d.reader.Load()
	if checker == nil {
		return status.Errorf(codes.FailedPrecondition, "interlock: no pipeline has been read from the device")
	}
	return f.options.Transactions.Join(ctx, d, request, func(u *p4v1.Update) error {
		_, err := revocable(checker, u)
		return err
	})
}

// Goal reads the switch, since the model does not keep all that it takes to put an entity back.
func (d *device) Goal(writes []*p4v1.WriteRequest) admission.Goal {
	return admission.Goal{Device: d.Device, Moves: func(ctx context.Context) ([]admission.Move, error) {
		if err := d.vouch(ctx, writes); err != nil {
			return nil, status.Errorf(status.Code(err), "%s: %s", d.Name(), status.Convert(err).Message())
		}
		checker, held, err := d.readFor(ctx, writes)
		if err != nil {
			return nil, status.Errorf(codes.Unavailable, "%s: %v", d.Name(), err)
		}
		return Tables{
			Name: d.Name(), Program: checker,
			Held: func(e *p4v1.Entity) (*p4v1.Entity, error) {
				if _, covered := d.Beneath(keyText(entry.KeyOf(e))); covered {
					return nil, status.Error(codes.Aborted, admission.ErrCovered.Error())
				}
				return held[entry.KeyOf(e)], nil
			},
			Entry: func(e *p4v1.Entity) (admission.Entry, error) { return proto.Marshal(e) },
		}.Moves(writes)
	}}
}

// vouch fails unless the switch still takes the writes of each author.
func (d *device) vouch(ctx context.Context, writes []*p4v1.WriteRequest) error {
	asked := map[client]bool{}
	for _, w := range writes {
		from := clientOf(w)
		if asked[from] {
			continue
		}
		asked[from] = true
		writer, err := d.writerFor(from, p4v1.WriteRequest_CONTINUE_ON_ERROR)
		if err == nil {
			err = d.standing(ctx, *writer, from)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readFor returns the entities that the switch holds, as they would be written, of at least the tables that are written to.
func (d *device) readFor(ctx context.Context, writes []*p4v1.WriteRequest) (*entry.Program, map[entry.Key]*p4v1.Entity, error) {
	// An id is that of a table or of an action profile.
	ids, multicast := map[uint32]bool{}, false
	for _, w := range writes {
		for _, u := range w.GetUpdates() {
			key := entry.KeyOf(u.GetEntity())
			ids[key.Parent], multicast = true, multicast || key.Kind == entry.KindMulticast
		}
	}
	delete(ids, 0)
	snapshot, err := p4switch.Reader{
		Conn: d.front.conn, DeviceID: d.ID, Timeout: d.front.options.Timeout, Multicast: multicast,
		Skip: func(t *configv1.Table) bool { return !ids[t.GetPreamble().GetId()] && !ids[t.GetImplementationId()] },
	}.Read(ctx)
	checker := d.reader.Load()
	if err != nil || checker == nil {
		return nil, nil, cmp.Or(err, errors.New("it has no pipeline"))
	}
	held := make(map[entry.Key]*p4v1.Entity, len(snapshot.Entities))
	for _, e := range snapshot.Entities {
		if t := e.GetTableEntry(); t != nil {
			t.CounterData, t.MeterCounterData, t.TimeSinceLastHit = nil, nil, nil
			if t.GetAction().GetType() == nil {
				t.Action = nil // which restores the first default
			}
		}
		e = canonical(checker, e)
		held[entry.KeyOf(e)] = e
	}
	return checker, held, nil
}
