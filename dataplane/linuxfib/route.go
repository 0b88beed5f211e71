// Package linuxfib is the main routing table of a Linux network namespace as a place where changes are installed.
//
// A [FIB] talks to the kernel. A [Model] says what the kernel's state means, and turns routes into updates for the FIB.
// docs/linux.md says what is modelled.
package linuxfib

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// The marks by which our routes are told from those of other owners, unless [Options] say otherwise.
const (
	DefaultProtocol = 73
	DefaultMetric   = 20
)

// The limits of one route.
const (
	MaxNextHops = 128
	MaxWeight   = 256
)

const maxInterfaceName = 15

var (
	// ErrForeign is the failure of a route that would replace another owner's.
	ErrForeign = errors.New("another owner has a route with this prefix and metric")
	// ErrUnread is the failure of a call that needs a [FIB.Read] first, to know whose routes are whose.
	ErrUnread = errors.New("the routing table has to be read first")
	// ErrUnusable says that no next hop of a route can be used as links and addresses are now.
	ErrUnusable = errors.New("no next hop is usable")
)

// Options say which routes are ours. The zero value is the defaults, in the namespace of this process.
type Options struct {
	// Namespace is the path of a network namespace, such as /run/netns/NAME.
	Namespace string
	Protocol  uint8
	Metric    uint32
	// Changed is called when something other than [FIB.Install] has, or may have, changed forwarding.
	// It must not call the FIB.
	Changed func(why string)
}

func (o Options) withDefaults() Options {
	o.Protocol, o.Metric = cmp.Or(o.Protocol, DefaultProtocol), cmp.Or(o.Metric, DefaultMetric)
	if o.Changed == nil {
		o.Changed = func(string) {}
	}
	return o
}

// Route sends the packets for a prefix to any one of its next hops. With none, it discards them.
type Route struct {
	Prefix   netip.Prefix
	NextHops []NextHop
}

// NextHop has a gateway, an interface, or both. A link-local gateway needs both.
type NextHop struct {
	// Gateway may be an IPv6 address in an IPv4 route.
	Gateway   netip.Addr
	Interface string
	// Weight is this hop's share, up to [MaxWeight]. Zero counts as one.
	Weight uint16
}

func (h NextHop) String() string {
	var words []string
	if h.Gateway.IsValid() {
		words = append(words, "via", h.Gateway.String())
	}
	if h.Interface != "" {
		words = append(words, "dev", h.Interface)
	}
	if h.Weight > 1 {
		words = append(words, "weight", fmt.Sprint(h.Weight))
	}
	return strings.Join(words, " ")
}

func checkPrefix(p netip.Prefix) error {
	switch {
	case !p.IsValid():
		return errors.New("a route needs a prefix")
	case p != p.Masked():
		return fmt.Errorf("%v has bits set beyond the prefix: did you mean %v?", p, p.Masked())
	}
	return nil
}

func (r Route) check() error {
	if len(r.NextHops) > MaxNextHops {
		return fmt.Errorf("%v has %d next hops, and the limit is %d", r.Prefix, len(r.NextHops), MaxNextHops)
	}
	for _, h := range r.NextHops {
		switch g := h.Gateway; {
		case h.Weight > MaxWeight:
			return fmt.Errorf("the weight %d is above %d", h.Weight, MaxWeight)
		case len(h.Interface) > maxInterfaceName:
			return fmt.Errorf("%q is too long for the name of an interface", h.Interface)
		case h.Interface == "" && !g.IsValid():
			return errors.New("a next hop needs a gateway or an interface")
		case g.IsUnspecified() || g.IsMulticast() || g.IsLoopback() || g.Is4In6() || g.Zone() != "":
			return fmt.Errorf("%v cannot be a gateway", g)
		case h.Interface == "" && g.Is6() && g.IsLinkLocalUnicast():
			return fmt.Errorf("the link-local gateway %v needs an interface", g)
		case g.Is4() && r.Prefix.Addr().Is6():
			return fmt.Errorf("the IPv6 route %v cannot have the IPv4 gateway %v", r.Prefix, g)
		}
	}
	return checkPrefix(r.Prefix)
}
