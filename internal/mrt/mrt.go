// Package mrt reads unicast routes from MRT files (RFC 6396 and RFC 8050): table dumps and BGP updates.
//
// It decodes only what route selection needs. GoBGP's decoder will not do for the job: it refuses TABLE_DUMP,
// BGP4MP_ET and table entries with a whole MP_REACH_NLRI, all of which collectors have written.
package mrt

import (
	"fmt"
	"net/netip"
	"time"
)

// MaxRecord limits the length of a record, in bytes.
const MaxRecord = 16 << 20

// Kind says what a record holds.
type Kind uint8

// The kinds of record.
const (
	// Other is a record that says nothing about unicast routes, such as a peer index or a KEEPALIVE.
	Other Kind = iota
	// Table holds entries of a table dump.
	Table
	// Update is an UPDATE that Peer sent.
	Update
	// StateChange is a step of the session with Peer.
	StateChange
	// Unread is a record of a protocol, an address family or an obsolete layout that is not decoded,
	// or a message that the collector itself sent.
	Unread
)

// Record is one record of a file.
type Record struct {
	Kind Kind
	// Offset is where the record starts, after decompression.
	Offset int64
	Time   time.Time
	// Peer is set for a message of any type, and for a [StateChange].
	Peer Peer
	// Routes has the withdrawals first.
	Routes []Route
	// Message is an [Update] as it was sent, with its BGP header.
	Message []byte
	// Down is set if the session has left the state Established.
	Down bool
}

// Peer is a BGP neighbour of the collector.
type Peer struct {
	Address netip.Addr
	AS      uint32
}

func (p Peer) String() string { return fmt.Sprintf("%s (AS%d)", p.Address, p.AS) }

// Route is a path to a prefix, or its withdrawal.
type Route struct {
	Peer   Peer
	Prefix netip.Prefix
	// PathID is zero without ADD-PATH.
	PathID    uint32
	Withdrawn bool
	// NextHop is the global address, if there are two.
	NextHop netip.Addr
	Attributes
}

// Attributes are what the BGP decision process compares.
type Attributes struct {
	// LocalPref is 100 if the route has none.
	LocalPref uint32
	// PathLength counts an AS_SET as one, and the segments of a confederation as none.
	PathLength uint32
	// Neighbour is the AS that starts the path, and zero if no sequence does.
	Neighbour uint32
	MED       uint32
	Origin    uint8
}

// Error says where a file is malformed, and how.
type Error struct {
	// Record counts from 1. Offset is where it starts, after decompression.
	Record int
	Offset int64
	Cause  string
}

func (e *Error) Error() string {
	return fmt.Sprintf("record %d, at offset %d: %s", e.Record, e.Offset, e.Cause)
}

// Summary describes a file that was read to its end.
type Summary struct {
	// Records counts the whole records, and Unread those of the kind [Unread].
	Records, Unread int
	// Truncated is set if the file is cut short. Partial is then the number of bytes after the last whole record.
	Truncated bool
	Partial   int
}
