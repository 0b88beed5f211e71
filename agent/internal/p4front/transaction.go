package p4front

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// TransactionKey is the metadata key by which a Write joins a transaction.
const TransactionKey = "interlock-transaction"

// The limits of transactions. The last two are for all open ones together.
const (
	transactionIdle = time.Minute
	maxTransactions = 1000
	maxBracketed    = 100_000
	maxBracketBytes = 64 << 20
)

// Transactions holds the open transactions of all fronts. Its errors are gRPC statuses. The zero value has none.
type Transactions struct {
	mu   sync.Mutex
	open map[string]*transaction
}

// transaction is Writes that have been checked for their form only, and that no device has seen.
type transaction struct {
	writes         map[*device][]bracketed
	updates, bytes int
	touched        time.Time
}

// bracketed is a Write of a transaction.
type bracketed struct {
	from    client
	updates []*p4v1.Update
}

// Begin returns the id of a new transaction.
func (all *Transactions) Begin() (string, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.expire(); len(all.open) >= maxTransactions {
		return "", status.Errorf(codes.ResourceExhausted, "%d transactions are open already", maxTransactions)
	}
	if all.open == nil {
		all.open = map[string]*transaction{}
	}
	id := rand.Text()
	all.open[id] = &transaction{writes: map[*device][]bracketed{}, touched: time.Now()}
	return id, nil
}

func (all *Transactions) expire() {
	maps.DeleteFunc(all.open, func(_ string, t *transaction) bool { return time.Since(t.touched) > transactionIdle })
}

func (all *Transactions) find(id string) (*transaction, error) {
	all.expire()
	t := all.open[id]
	if t == nil {
		return nil, status.Errorf(codes.NotFound, "interlock: there is no open transaction %.40q: one ends when it has been idle for %v", id, transactionIdle)
	}
	t.touched = time.Now()
	return t, nil
}

// Goals returns what a transaction asks of each device, and ends it unless told to keep it.
func (all *Transactions) Goals(id string, keep bool) ([]admission.Goal, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	t, err := all.find(id)
	if err != nil {
		return nil, err
	}
	if !keep {
		delete(all.open, id)
	}
	var goals []admission.Goal
	for d, writes := range t.writes {
		goals = append(goals, admission.Goal{Device: d.Device, Moves: func(ctx context.Context) ([]admission.Move, error) { return d.moves(ctx, writes) }})
	}
	slices.SortFunc(goals, func(a, b admission.Goal) int { return cmp.Compare(a.Device.Name(), b.Device.Name()) })
	return goals, nil
}

func (all *Transactions) add(id string, d *device, request *p4v1.WriteRequest) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	t, err := all.find(id)
	if err != nil {
		return err
	}
	updates, bytes := len(request.GetUpdates()), proto.Size(request)
	allUpdates, allBytes := updates, bytes
	for _, other := range all.open {
		allUpdates, allBytes = allUpdates+other.updates, allBytes+other.bytes
	}
	if allUpdates > maxBracketed || allBytes > maxBracketBytes {
		return status.Errorf(codes.ResourceExhausted, "interlock: open transactions may hold %d updates and %d MiB", maxBracketed, maxBracketBytes>>20)
	}
	t.writes[d] = append(t.writes[d], bracketed{clientOf(request), request.GetUpdates()})
	t.updates, t.bytes = t.updates+updates, t.bytes+bytes
	return nil
}

// bracket adds a Write to a transaction, whole or not at all.
func (f *Front) bracket(ctx context.Context, ids []string, w *p4switch.Writer, request *p4v1.WriteRequest) error {
	d := f.devices[request.GetDeviceId()]
	switch {
	case len(ids) > 1:
		return status.Errorf(codes.InvalidArgument, "interlock: a Write can join only one transaction")
	case d == nil:
		return status.Errorf(codes.NotFound, "interlock: device id %d is not guarded at this address", request.GetDeviceId())
	case request.GetAtomicity() == p4v1.WriteRequest_DATAPLANE_ATOMIC:
		return status.Errorf(codes.Unimplemented, "interlock: a transaction is installed in rounds, so none of its Writes is DATAPLANE_ATOMIC")
	}
	if err := d.standing(ctx, *w, clientOf(request)); err != nil {
		return err
	}
	checker := d.reader.Load()
	if checker == nil {
		return status.Errorf(codes.FailedPrecondition, "interlock: no pipeline has been read from the device")
	}
	results := make([]error, len(request.GetUpdates()))
	for i, u := range request.GetUpdates() {
		_, _, results[i] = revocable(checker, u)
	}
	culprit := slices.IndexFunc(results, func(err error) bool { return err != nil })
	if culprit < 0 {
		return f.options.Transactions.add(ids[0], d, request)
	}
	for i := range results {
		results[i] = cmp.Or[error](results[i], &admission.Refusal{Cause: admission.Aborted, Line: fmt.Sprintf("update %d of this Write cannot join the transaction", culprit)})
	}
	return answer(results)
}

// revocable returns the canonical entity of an update that can be taken back.
func revocable(checker *entry.Program, u *p4v1.Update) (*p4v1.Entity, entry.Key, error) {
	e, err := checker.Canonical(u)
	key := entry.KeyOf(e)
	if err == nil && (key.Kind == entry.KindOther || key.Kind == entry.KindClone) {
		err = &entry.Error{Code: codes.Unimplemented, Message: "a transaction takes only table entries, members, groups and multicast groups"}
	}
	return e, key, err
}

// moves returns the net effect of Writes on what the switch holds now. It fails as the switch would fail them.
func (d *device) moves(ctx context.Context, writes []bracketed) ([]admission.Move, error) {
	if err := d.vouch(ctx, writes); err != nil {
		return nil, status.Errorf(status.Code(err), "%s: %s", d.Name(), status.Convert(err).Message())
	}
	checker, before, err := d.readFor(ctx, writes)
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "%s: %v", d.Name(), err)
	}
	var keys []entry.Key
	after, n := map[entry.Key]*p4v1.Entity{}, 0
	for _, w := range writes {
		for _, u := range w.updates {
			e, key, err := revocable(checker, u)
			held, touched := after[key]
			if !touched {
				keys, held = append(keys, key), before[key]
			}
			if _, covered := d.Beneath(keyText(key)); covered {
				return nil, fmt.Errorf("%s: update %d: %w", d.Name(), n, admission.ErrCovered)
			}
			if err = cmp.Or(err, conflict(u, held)); err != nil {
				return nil, status.Errorf(status.Code(err), "%s: update %d: %s", d.Name(), n, status.Convert(err).Message())
			}
			if after[key] = e; u.GetType() == p4v1.Update_DELETE {
				after[key] = nil
			}
			n++
		}
	}
	var moves []admission.Move
	for _, key := range keys {
		if !proto.Equal(before[key], after[key]) {
			from, fromErr := encodeEntity(before[key])
			to, toErr := encodeEntity(after[key])
			if err := errors.Join(fromErr, toErr); err != nil {
				return nil, err
			}
			moves = append(moves, admission.Move{From: from, To: to, Depth: map[entry.Kind]int{entry.KindGroup: 1, entry.KindMember: 2}[key.Kind]})
		}
	}
	return moves, nil
}

// vouch fails unless the switch still takes the writes of each author.
func (d *device) vouch(ctx context.Context, writes []bracketed) error {
	asked := map[client]bool{}
	for _, w := range writes {
		if asked[w.from] {
			continue
		}
		asked[w.from] = true
		writer, err := d.writerFor(w.from, p4v1.WriteRequest_CONTINUE_ON_ERROR)
		if err == nil {
			err = d.standing(ctx, *writer, w.from)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func conflict(u *p4v1.Update, held *p4v1.Entity) error {
	switch inserts := u.GetType() == p4v1.Update_INSERT; {
	case inserts && held != nil:
		return status.Error(codes.AlreadyExists, "the entry exists already")
	case !inserts && held == nil:
		return status.Error(codes.NotFound, "there is no such entry")
	}
	return nil
}

// readFor returns the entities that the switch holds, as they would be written, of at least the tables that are written to.
func (d *device) readFor(ctx context.Context, writes []bracketed) (*entry.Program, map[entry.Key]*p4v1.Entity, error) {
	// An id is that of a table or of an action profile.
	ids, multicast := map[uint32]bool{}, false
	for _, w := range writes {
		for _, u := range w.updates {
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

func encodeEntity(e *p4v1.Entity) (admission.Entry, error) {
	if e == nil {
		return nil, nil
	}
	return proto.Marshal(e)
}
