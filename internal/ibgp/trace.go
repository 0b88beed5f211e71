// Package ibgp turns the routes of MRT files into the forwarding changes of a network whose routers run
// a full mesh of iBGP over a shortest-path IGP, as section 5.1 of the VeriFlow paper does.
package ibgp

import (
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/interlock-net/interlock/internal/mrt"
)

// The limits of a [Trace].
const (
	MaxEvents   = 100_000_000
	MaxPrefixes = 5_000_000
	MaxPeers    = 4096
	// MaxAddPaths limits the different paths to one prefix that have an ADD-PATH identifier.
	MaxAddPaths = 4096
)

// Trace is the routing events of some MRT files, in order. The zero value is empty.
type Trace struct {
	// Announcements includes the entries of table dumps.
	Announcements, Withdrawals, SessionsLost int

	events []event
	// dumped counts the events before the first that is not a table entry.
	dumped int
	// peers are those that announce something. They are told apart by address.
	peers      []mrt.Peer
	peerIDs    map[netip.Addr]int32
	prefixes   numbering[netip.Prefix]
	attributes numbering[mrt.Attributes]
	addPaths   map[int32]map[pathKey]bool
}

type pathKey struct {
	peer int32
	id   uint32
}

type path struct {
	pathKey
	attributes int32
}

// These stand in an event for the number of its attributes.
const (
	withdrawn   = -1
	sessionLost = -2
)

type event struct {
	path
	prefix int32
	time   uint32
}

// numbering gives each value a number, from 0.
type numbering[T comparable] struct {
	values  []T
	numbers map[T]int32
}

func (n *numbering[T]) number(value T) int32 {
	number, ok := n.numbers[value]
	if !ok {
		if n.numbers == nil {
			n.numbers = map[T]int32{}
		}
		number, n.values = int32(len(n.values)), append(n.values, value)
		n.numbers[value] = number
	}
	return number
}

// File describes a file that was added to a trace.
type File struct {
	mrt.Summary
	// Start is the time of the first record.
	Start time.Time
}

// Add appends the events of an MRT file. After an error the trace is of no use.
func (t *Trace) Add(name string, content io.Reader) (file File, err error) {
	if t.peerIDs == nil {
		t.peerIDs, t.addPaths = map[netip.Addr]int32{}, map[int32]map[pathKey]bool{}
	}
	file.Summary, err = mrt.Read(name, content, func(r *mrt.Record) error {
		if r.Offset == 0 {
			file.Start = r.Time
		}
		return t.addRecord(r)
	})
	return file, err
}

// Prefixes returns the number of prefixes that are announced at some time.
func (t *Trace) Prefixes() int { return len(t.prefixes.values) }

func (t *Trace) addRecord(r *mrt.Record) error {
	seconds, dumping := uint32(r.Time.Unix()), r.Kind == mrt.Table && t.dumped == len(t.events)
	if r.Down {
		t.SessionsLost++
		if peer, ok := t.peerIDs[r.Peer.Address]; ok {
			t.events = append(t.events, event{path: path{pathKey{peer: peer}, sessionLost}, time: seconds})
		}
	}
	for i := range r.Routes {
		if err := t.addRoute(&r.Routes[i], seconds); err != nil {
			return err
		}
	}
	if dumping {
		t.dumped = len(t.events)
	}
	if len(t.events) > MaxEvents {
		return tooMany(MaxEvents, "announcements and withdrawals")
	}
	return nil
}

func tooMany(limit int, what string) error {
	return fmt.Errorf("the files hold more than %d %s, which is the limit", limit, what)
}

func (t *Trace) addRoute(r *mrt.Route, seconds uint32) error {
	peer, known := t.peerIDs[r.Peer.Address]
	if r.Withdrawn {
		t.Withdrawals++
		if prefix, announced := t.prefixes.numbers[r.Prefix]; known && announced {
			t.events = append(t.events, event{path{pathKey{peer, r.PathID}, withdrawn}, prefix, seconds})
		}
		return nil
	}
	if t.Announcements++; !known {
		peer, t.peers = int32(len(t.peers)), append(t.peers, r.Peer)
		t.peerIDs[r.Peer.Address] = peer
	}
	e := event{path{pathKey{peer, r.PathID}, t.attributes.number(r.Attributes)}, t.prefixes.number(r.Prefix), seconds}
	if t.events = append(t.events, e); r.PathID != 0 {
		if t.addPaths[e.prefix] == nil {
			t.addPaths[e.prefix] = map[pathKey]bool{}
		}
		t.addPaths[e.prefix][e.pathKey] = true
	}
	switch {
	case len(t.peers) > MaxPeers:
		return tooMany(MaxPeers, "peers")
	case t.Prefixes() > MaxPrefixes:
		return tooMany(MaxPrefixes, "prefixes")
	case len(t.addPaths[e.prefix]) > MaxAddPaths:
		return tooMany(MaxAddPaths, "ADD-PATH paths to "+r.Prefix.String())
	}
	return nil
}
