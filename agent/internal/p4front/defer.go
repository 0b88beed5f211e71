package p4front

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/store"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const deferredVersion = 1

// deferredRecord is the stored form of a Write that was acknowledged and is not wholly installed.
type deferredRecord struct {
	// Request is an encoded p4.v1.WriteRequest with the updates that remain.
	Request []byte `json:"request"`
}

// deferredWrites holds the deferred Writes of one device. Their keys on the shelf sort in the order of arrival.
type deferredWrites struct {
	shelf store.Shelf[deferredRecord]

	mu     sync.Mutex
	last   uint64
	writes map[uint64]*deferredWrite
}

// deferredWrite is an [admission.Deferral].
type deferredWrite struct {
	ownWriter
	number  uint64
	request *p4v1.WriteRequest
	// remaining is guarded by the lock of the device's deferredWrites.
	remaining []*p4v1.Update
}

func (d *device) newDeferredWrite(number uint64, request *p4v1.WriteRequest) *deferredWrite {
	return &deferredWrite{ownWriter: ownWriter{d, new(clientOf(request)), request.GetAtomicity()}, number: number, request: request}
}

// deferWrite records some updates of a request. It is called with the device's turn.
func (d *device) deferWrite(request *p4v1.WriteRequest, pending []int) (admission.Deferral, error) {
	d.deferred.last++
	w := d.newDeferredWrite(d.deferred.last, request)
	if err := w.save(pending); err != nil {
		w.Keep(nil)
		return nil, err
	}
	return w, nil
}

func (w *deferredWrite) Keep(pending []int) {
	if err := w.save(pending); err != nil {
		w.front.options.Logger.Error("the record of deferred updates is out of date", "device", w.Name(), "error", err)
	}
}

func (w *deferredWrite) save(pending []int) error {
	r := w.request
	rest := &p4v1.WriteRequest{DeviceId: r.GetDeviceId(), Role: r.GetRole(), RoleId: r.GetRoleId(), ElectionId: r.GetElectionId(), Atomicity: r.GetAtomicity()}
	for _, i := range pending {
		rest.Updates = append(rest.Updates, r.GetUpdates()[i])
	}
	w.deferred.show(w, rest.GetUpdates())
	key := fmt.Sprintf("%020d", w.number)
	if len(pending) == 0 {
		return w.deferred.shelf.Delete(key)
	}
	encoded, err := proto.Marshal(rest)
	if err != nil {
		return err
	}
	return w.deferred.shelf.Put(key, deferredRecord{encoded})
}

// show makes updates appear in Reads.
func (all *deferredWrites) show(w *deferredWrite, remaining []*p4v1.Update) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.writes[w.number], w.remaining = w, remaining; len(remaining) == 0 {
		delete(all.writes, w.number)
	}
}

// amend enters what the deferred updates will make of their entities.
func (all *deferredWrites) amend(amendments map[entry.Key]*p4v1.Entity, checker *entry.Program) {
	all.mu.Lock()
	var updates []*p4v1.Update
	for _, number := range slices.Sorted(maps.Keys(all.writes)) {
		updates = append(updates, all.writes[number].remaining...)
	}
	all.mu.Unlock()
	if checker == nil {
		return
	}
	for _, u := range updates {
		e, err := checker.Canonical(u)
		switch key := entry.KeyOf(e); {
		case err != nil || key.Kind == entry.KindOther:
		case u.GetType() == p4v1.Update_DELETE:
			amendments[key] = nil
		default:
			amendments[key] = e
		}
	}
}

// Resume takes up the Writes that were deferred when the agent last stopped. Call it after the gate has started.
func (f *Front) Resume(ctx context.Context) error {
	for _, d := range f.devices {
		records, err := d.deferred.shelf.All()
		if err != nil {
			return err
		}
		for _, key := range slices.Sorted(maps.Keys(records)) {
			if err := d.resume(ctx, key, records[key]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *device) resume(ctx context.Context, key string, record deferredRecord) error {
	request := new(p4v1.WriteRequest)
	number, err := strconv.ParseUint(key, 10, 64)
	if err != nil || proto.Unmarshal(record.Request, request) != nil || len(request.GetUpdates()) == 0 {
		return d.deferred.shelf.Damaged(key)
	}
	wire, err := encodeEach(request.GetUpdates())
	if err != nil {
		return err
	}
	w := d.newDeferredWrite(number, request)
	d.deferred.last = number
	d.deferred.show(w, request.GetUpdates())
	return d.Device.Resume(ctx, admission.Proposal{Translate: d.translator(request.GetUpdates(), wire), Atomicity: atomicityOf(request)}, w)
}

func encodeEach(updates []*p4v1.Update) (wire [][]byte, err error) {
	wire = make([][]byte, len(updates))
	for i, u := range updates {
		if wire[i], err = proto.Marshal(u); err != nil {
			return nil, err
		}
	}
	return wire, nil
}
