package p4front

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// transactionKey is the metadata key by which a Write joins a transaction.
const transactionKey = "interlock-transaction"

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
	writes         map[Party][]*p4v1.WriteRequest
	updates, bytes int
	touched        time.Time
}

// Party is a device whose Writes can join transactions. It is comparable.
type Party interface {
	// Goal returns what the Writes ask of the device, in their order.
	Goal(writes []*p4v1.WriteRequest) admission.Goal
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
	all.open[id] = &transaction{writes: map[Party][]*p4v1.WriteRequest{}, touched: time.Now()}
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
	for party, writes := range t.writes {
		goals = append(goals, party.Goal(writes))
	}
	slices.SortFunc(goals, func(a, b admission.Goal) int { return cmp.Compare(a.Device.Name(), b.Device.Name()) })
	return goals, nil
}

func (all *Transactions) add(id string, party Party, request *p4v1.WriteRequest) error {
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
	t.writes[party] = append(t.writes[party], request)
	t.updates, t.bytes = t.updates+updates, t.bytes+bytes
	return nil
}

// Bracketed reports whether the Write that is being served asks to join a transaction.
func Bracketed(ctx context.Context) bool {
	return len(metadata.ValueFromIncomingContext(ctx, transactionKey)) > 0
}

// Join adds a Write that is [Bracketed] to its transaction, whole or not at all, and returns its answer.
// Check returns the error of an update that is malformed.
func (all *Transactions) Join(ctx context.Context, party Party, request *p4v1.WriteRequest, check func(*p4v1.Update) error) error {
	ids := metadata.ValueFromIncomingContext(ctx, transactionKey)
	switch {
	case len(ids) != 1:
		return status.Errorf(codes.InvalidArgument, "interlock: a Write can join only one transaction")
	case request.GetAtomicity() == p4v1.WriteRequest_DATAPLANE_ATOMIC:
		return status.Errorf(codes.Unimplemented, "interlock: a transaction is installed in rounds, so none of its Writes is DATAPLANE_ATOMIC")
	}
	results := make([]error, len(request.GetUpdates()))
	for i, u := range request.GetUpdates() {
		results[i] = check(u)
	}
	culprit := slices.IndexFunc(results, func(err error) bool { return err != nil })
	if culprit < 0 {
		return all.add(ids[0], party, request)
	}
	aborted := &admission.Refusal{Cause: admission.Aborted, Line: fmt.Sprintf("update %d of this Write cannot join the transaction", culprit)}
	for i := range results {
		results[i] = cmp.Or[error](results[i], aborted)
	}
	return answer(results)
}

// revocable returns the canonical entity of an update that can be taken back.
func revocable(checker *entry.Program, u *p4v1.Update) (*p4v1.Entity, error) {
	e, err := checker.Canonical(u)
	if kind := entry.KeyOf(e).Kind; err == nil && (kind == entry.KindOther || kind == entry.KindClone) {
		err = status.Error(codes.Unimplemented, "a transaction takes only table entries, members, groups and multicast groups")
	}
	return e, err
}

// Tables is what a device holds, for working out what a transaction does to it.
type Tables struct {
	Name    string
	Program *entry.Program
	// Held returns the canonical entity in the place of a canonical one, or nil.
	Held func(*p4v1.Entity) (*p4v1.Entity, error)
	// Entry returns an entity in the form of the device's [admission.Editor].
	Entry func(*p4v1.Entity) (admission.Entry, error)
}

// depths orders what a switch lets entries refer to only while it exists.
var depths = map[entry.Kind]int{entry.KindGroup: 1, entry.KindMember: 2}

// Moves returns the net effect of Writes. It fails as the device would fail one of their updates.
func (t Tables) Moves(writes []*p4v1.WriteRequest) (moves []admission.Move, _ error) {
	type place struct{ before, after *p4v1.Entity }
	var keys []entry.Key
	places := map[entry.Key]place{}
	var updates []*p4v1.Update
	for _, w := range writes {
		updates = append(updates, w.GetUpdates()...)
	}
	for n, u := range updates {
		e, err := revocable(t.Program, u)
		key := entry.KeyOf(e)
		p, touched := places[key]
		if !touched && err == nil {
			p.before, err = t.Held(e)
			p.after, keys = p.before, append(keys, key)
		}
		if err = cmp.Or(err, conflict(u, p.after)); err != nil {
			return nil, status.Errorf(status.Code(err), "%s: update %d: %s", t.Name, n, status.Convert(err).Message())
		}
		if p.after = e; u.GetType() == p4v1.Update_DELETE {
			p.after = nil
		}
		places[key] = p
	}
	for _, key := range keys {
		p, move := places[key], admission.Move{Depth: depths[key.Kind]}
		if proto.Equal(p.before, p.after) {
			continue
		}
		var err error
		if p.before != nil {
			move.From, err = t.Entry(p.before)
		}
		if p.after != nil && err == nil {
			move.To, err = t.Entry(p.after)
		}
		if err != nil {
			return nil, err
		}
		moves = append(moves, move)
	}
	return moves, nil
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
