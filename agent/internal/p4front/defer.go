package p4front

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/store"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const deferredVersion = 1

// deferredRecord is the stored form of a Write that was acknowledged and is not wholly installed.
type deferredRecord struct {
	// Request is an encoded p4.v1.WriteRequest with the updates that remain.
	Request []byte `json:"request"`
}

// Deferred holds the deferred Writes of one device. Their keys on the shelf sort in the order of arrival.
type Deferred struct {
	device *admission.Device
	logger *slog.Logger
	shelf  store.Shelf[deferredRecord]
	// propose says what a Write means, and how it is installed once its call is over.
	propose func(*p4v1.WriteRequest) (admission.Proposal, error)
	// last is guarded by the device's turn.
	last uint64

	mu        sync.Mutex
	remaining map[uint64][]*p4v1.Update
}

// NewDeferred returns an empty set. Resume fills it with what the last agent left.
func NewDeferred(d *admission.Device, options Options, propose func(*p4v1.WriteRequest) (admission.Proposal, error)) *Deferred {
	return &Deferred{
		device: d, logger: options.Logger, propose: propose, remaining: map[uint64][]*p4v1.Update{},
		shelf: store.Open[deferredRecord](options.Data, "deferred", deferredVersion).Section(d.Name()),
	}
}

// deferredWrite is an [admission.Deferral].
type deferredWrite struct {
	dataplane.Target
	all     *Deferred
	number  uint64
	request *p4v1.WriteRequest
}

// Add is the Defer of the proposal for a request.
func (all *Deferred) Add(request *p4v1.WriteRequest, pending []int) (admission.Deferral, error) {
	p, err := all.propose(request)
	if err != nil {
		return nil, err
	}
	all.last++
	w := deferredWrite{p.Target, all, all.last, request}
	if err := w.save(pending); err != nil {
		_ = w.save(nil) // the first error is the one to report
		return nil, err
	}
	return w, nil
}

func (w deferredWrite) Keep(pending []int) {
	if err := w.save(pending); err != nil {
		w.all.logger.Error("the record of deferred updates is out of date", "device", w.all.device.Name(), "error", err)
	}
}

func (w deferredWrite) save(pending []int) error {
	r := w.request
	rest := &p4v1.WriteRequest{DeviceId: r.GetDeviceId(), Role: r.GetRole(), RoleId: r.GetRoleId(), ElectionId: r.GetElectionId(), Atomicity: r.GetAtomicity()}
	for _, i := range pending {
		rest.Updates = append(rest.Updates, r.GetUpdates()[i])
	}
	w.all.show(w.number, rest.GetUpdates())
	key := fmt.Sprintf("%020d", w.number)
	if len(pending) == 0 {
		return w.all.shelf.Delete(key)
	}
	encoded, err := proto.Marshal(rest)
	if err != nil {
		return err
	}
	return w.all.shelf.Put(key, deferredRecord{encoded})
}

// show makes updates appear in Reads.
func (all *Deferred) show(number uint64, remaining []*p4v1.Update) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.remaining[number] = remaining; len(remaining) == 0 {
		delete(all.remaining, number)
	}
}

// Updates returns, in order, the updates that a Read must show though the device may not have them.
// Take them before reading the device.
func (all *Deferred) Updates() (updates []*p4v1.Update) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, number := range slices.Sorted(maps.Keys(all.remaining)) {
		updates = append(updates, all.remaining[number]...)
	}
	return updates
}

// amend enters what the deferred updates will make of their entities.
func (all *Deferred) amend(amendments map[entry.Key]*p4v1.Entity, checker *entry.Program) {
	if checker == nil {
		return
	}
	for _, u := range all.Updates() {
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

// Resume takes up the Writes that were deferred when the agent last stopped. Call it after the gate has started,
// and before the device is served.
func (all *Deferred) Resume(ctx context.Context) error {
	records, err := all.shelf.All()
	if err != nil {
		return err
	}
	for _, key := range slices.Sorted(maps.Keys(records)) {
		request := new(p4v1.WriteRequest)
		number, err := strconv.ParseUint(key, 10, 64)
		if err != nil || proto.Unmarshal(records[key].Request, request) != nil || len(request.GetUpdates()) == 0 {
			return all.shelf.Damaged(key)
		}
		p, err := all.propose(request)
		if err != nil {
			return err
		}
		all.last = number
		all.show(number, request.GetUpdates())
		if err := all.device.Resume(ctx, p, deferredWrite{p.Target, all, number, request}); err != nil {
			return err
		}
	}
	return nil
}

// Resume is [Deferred.Resume] for each device.
func (f *Front) Resume(ctx context.Context) error {
	for _, d := range f.devices {
		if err := d.deferred.Resume(ctx); err != nil {
			return err
		}
	}
	return nil
}

// proposeDeferred writes in the name of a Write's author while the switch takes that, and then in its successor's.
func (d *device) proposeDeferred(request *p4v1.WriteRequest) (_ admission.Proposal, err error) {
	wire := make([][]byte, len(request.GetUpdates()))
	for i, u := range request.GetUpdates() {
		if wire[i], err = proto.Marshal(u); err != nil {
			return admission.Proposal{}, err
		}
	}
	return admission.Proposal{
		Translate: d.translator(request.GetUpdates(), wire), Atomicity: atomicityOf(request),
		Target: ownWriter{d, new(clientOf(request)), request.GetAtomicity()},
	}, nil
}
