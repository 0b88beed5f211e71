// Package changelog orders the changes that the agents of one network make to their shared model.
package changelog

import (
	"context"
	"errors"
	"sync"

	"github.com/interlock-net/interlock/engine/network"
)

// Entry is changes that every replica applies together. Neither they nor the slice may change once appended.
type Entry struct{ Changes []network.Change }

// ErrBehind refuses an entry that was verified against an outdated replica. Catch up and verify again.
var ErrBehind = errors.New("the log has entries that this agent has not seen")

// Log is one agent's place in the log. The agent calls it from one goroutine at a time.
type Log interface {
	// Unseen returns, in order and once each, the entries that other agents have appended.
	Unseen() []Entry
	// Append adds an entry, or fails with [ErrBehind] if an unseen entry may bear on it.
	Append(ctx context.Context, e Entry) error
}

// Memory is a log for agents in one process. It keeps an entry only until all have seen it.
// The zero value is an empty log.
type Memory struct {
	mu      sync.Mutex
	members []*member
}

type member struct {
	log    *Memory
	unseen []Entry
}

// Join returns the place of a new agent, which sees what is appended from now on.
func (m *Memory) Join() Log {
	m.mu.Lock()
	defer m.mu.Unlock()
	joined := &member{log: m}
	m.members = append(m.members, joined)
	return joined
}

func (m *member) Unseen() []Entry {
	m.log.mu.Lock()
	defer m.log.mu.Unlock()
	unseen := m.unseen
	m.unseen = nil
	return unseen
}

func (m *member) Append(_ context.Context, e Entry) error {
	m.log.mu.Lock()
	defer m.log.mu.Unlock()
	if len(m.unseen) > 0 {
		return ErrBehind
	}
	for _, other := range m.log.members {
		if other != m {
			other.unseen = append(other.unseen, e)
		}
	}
	return nil
}
