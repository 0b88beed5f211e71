// Package bgp keeps a forwarding table in step with a BGP speaker's choice of paths, as far as that is safe, and the
// speaker's advertisements in step with the table. docs/bgp.md describes its decisions.
package bgp

import (
	"context"
	"net/netip"
	"time"
)

// Path is where a route came from and where it leads, as BGP knows it.
type Path struct {
	// Neighbour has its interface as its zone if it is link-local. It is zero for a route given to the speaker directly.
	Neighbour netip.Addr
	NextHop   netip.Addr
}

// NextHop is a directly connected router, or without a Gateway the link itself.
type NextHop struct {
	Gateway   netip.Addr
	Interface string
}

// Route is an entry of a forwarding table. Its next hops are shared, and must not change.
type Route struct {
	Prefix   netip.Prefix
	NextHops []NextHop
}

// Block keeps a path out of the speaker's choice for one prefix, or with the zero Prefix for all.
type Block struct {
	Prefix netip.Prefix
	Path
}

// News is what a speaker has to tell since it last did. The fields take effect in their order.
type News struct {
	// Began says that the speaker is about to tell everything anew.
	Began bool
	// Best holds the whole set of best paths of each prefix that changed, and none if it is withdrawn or local.
	Best map[netip.Prefix][]Path
	// Complete says that every neighbour has sent its whole table since Began.
	Complete bool
	// Lost says that the speaker cannot be reached.
	Lost bool
	// Found lists blocks that an earlier run left in the speaker, and Gone those whose routes are no longer offered.
	Found, Gone []Block
}

// Speaker is a BGP daemon.
type Speaker interface {
	// Watch sends news until ctx ends. While the receiver is busy, it keeps only the latest state of each prefix.
	Watch(ctx context.Context, news chan<- News)
	// SetBlocked has a block made or lifted soon, and the speaker's neighbours told. It does not wait.
	SetBlocked(b Block, blocked bool)
}

// Table is what a forwarding table holds.
type Table struct {
	// Own is the routes that were installed for BGP, in this run or an earlier one.
	Own []Route
	// Others is the connected, static and IGP routes in force. One that discards has no next hop.
	Others []Route
	// Up holds the interfaces that can forward.
	Up map[string]bool
}

// Urgency says how long an offered route has waited.
type Urgency uint8

// The degrees of urgency.
const (
	// Fresh routes are installed if they are safe.
	Fresh Urgency = iota
	// Overdue routes have been held for as long as they may, so the policies' fallbacks apply.
	Overdue
	// Forced routes are installed whatever they break.
	Forced
)

// Objection is why a route was not installed.
type Objection struct {
	Policy, Kind, Reason string
	// Patience is how long the route may be held in the hope that the objection passes.
	Patience time.Duration
}

// FIB is a forwarding table behind a verifier. One goroutine calls it.
type FIB interface {
	// Read returns what the table holds.
	Read(ctx context.Context) (Table, error)
	// Offer installs the routes that may go now, and removes those without next hops, never waiting for other changes.
	// It returns an objection or nil for each. After an error, Read tells what was done.
	Offer(ctx context.Context, routes []Route, urgency Urgency) ([]*Objection, error)
	// Probe tells for each route whether it is certainly safe, were it the only change.
	Probe(ctx context.Context, routes []Route) (safe []bool, err error)
	// Changed yields after the table may have changed other than by Offer.
	Changed() <-chan struct{}
	// Progress returns a channel that is closed when the answer to an offer or a probe may have changed.
	Progress() <-chan struct{}
}
