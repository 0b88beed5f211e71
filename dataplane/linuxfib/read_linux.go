package linuxfib

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// From linux/netconf.h, linux/ipv6.h and linux/rtnetlink.h.
const (
	netconfSize            = 4
	netconfIndex           = 1
	netconfForwarding      = 2
	netconfReversePath     = 3
	netconfForceForwarding = 9
	netconfAll             = -1
	ipv6DisabledSetting    = 26
	routeNextHopID         = 30
)

// Read returns the links, addresses, policy rules and routes of all owners.
// If they change meanwhile, [Options.Changed] is called before it returns.
func (f *FIB) Read(ctx context.Context) (*State, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, os.ErrClosed
	}
	const tries = 5
	var s *State
	err := errInterrupted
	for try := 0; try < tries && errors.Is(err, errInterrupted) && ctx.Err() == nil; try++ {
		f.monitor.beginRead()
		s = &State{links: map[int32]*link{}, metric: f.options.Metric}
		// Links come first. Their dump waits for the lock under which the kernel removes the routes of a lost link.
		err = errors.Join(f.readLinks(s), f.readSettings(s), f.readPolicies(s, unix.AF_INET), f.readPolicies(s, unix.AF_INET6), f.readRoutes(s))
	}
	if err != nil {
		f.monitor.setBlind()
		return nil, fmt.Errorf("reading the routing table: %w", errors.Join(ctx.Err(), err))
	}
	f.owned = map[netip.Prefix]struct{}{}
	for i := range s.routes {
		if s.routes[i].ours {
			f.owned[s.routes[i].prefix] = struct{}{}
		}
	}
	f.monitor.endRead(s)
	return s, nil
}

func (f *FIB) readLinks(s *State) error {
	err := f.socket.dump(unix.RTM_GETLINK, unix.AF_UNSPEC, unix.SizeofIfInfomsg, func(body []byte) {
		l := parseLink(body)
		s.links[l.index] = l
	})
	return errors.Join(err, f.socket.dump(unix.RTM_GETADDR, unix.AF_UNSPEC, unix.SizeofIfAddrmsg, func(body []byte) {
		var own netip.Addr
		for kind, value := range attributes(body, unix.SizeofIfAddrmsg) {
			if kind == unix.IFA_LOCAL || kind == unix.IFA_ADDRESS && !own.IsValid() {
				own, _ = netip.AddrFromSlice(value)
			}
		}
		if l := s.links[int32(number(body[4:]))]; l != nil && own.IsValid() {
			l.addresses = append(l.addresses, netip.PrefixFrom(own, int(body[1])))
		}
	}))
}

// parseLink sets forwards6 if IPv6 is on at all. The settings say the rest.
func parseLink(body []byte) *link {
	flags := number(body[8:])
	l := &link{
		linkStatus: linkStatus{up: flags&unix.IFF_UP != 0, carrier: flags&unix.IFF_LOWER_UP != 0}, index: int32(number(body[4:])),
		direct: flags&(unix.IFF_NOARP|unix.IFF_POINTOPOINT) != 0, loopback: flags&unix.IFF_LOOPBACK != 0,
	}
	for kind, value := range attributes(body, unix.SizeofIfInfomsg) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.name = text(value)
		case unix.IFLA_MASTER:
			l.master = int32(number(value))
		case unix.IFLA_AF_SPEC:
			settings := attribute(attribute(value, unix.AF_INET6), unix.IFLA_INET6_CONF)
			l.forwards6 = len(settings) > 4*ipv6DisabledSetting && number(settings[4*ipv6DisabledSetting:]) == 0
		}
	}
	return l
}

func attribute(data []byte, wanted uint16) []byte {
	for kind, value := range attributes(data, 0) {
		if kind == wanted {
			return value
		}
	}
	return nil
}

func (f *FIB) readSettings(s *State) error {
	forwards6, filters := map[int32]bool{}, map[int32]bool{}
	err := f.socket.dump(unix.RTM_GETNETCONF, unix.AF_UNSPEC, netconfSize, func(body []byte) {
		setting := func(kind uint16) uint32 { return number(attribute(body[netconfSize:], kind)) }
		switch index := int32(setting(netconfIndex)); {
		case body[0] == unix.AF_INET:
			if filters[index] = setting(netconfReversePath) != 0; s.links[index] != nil {
				s.links[index].forwards4 = setting(netconfForwarding) != 0
			}
		case body[0] == unix.AF_INET6 && index == netconfAll:
			forwards6[index] = setting(netconfForwarding) != 0
		case body[0] == unix.AF_INET6:
			forwards6[index] = setting(netconfForceForwarding) != 0
		}
	})
	for index, l := range s.links {
		l.forwards6 = l.forwards6 && (forwards6[netconfAll] || forwards6[index])
		l.filtersReversePath = filters[netconfAll] || filters[index]
	}
	return err
}

func everything(family byte) netip.Prefix {
	if family == unix.AF_INET {
		return everyIPv4
	}
	return everyIPv6
}

func prefixOf(address []byte, bits byte) netip.Prefix {
	a, _ := netip.AddrFromSlice(address)
	return netip.PrefixFrom(a, int(bits)).Masked()
}

func (f *FIB) readPolicies(s *State, family byte) error {
	all := everything(family)
	err := f.socket.dump(unix.RTM_GETRULE, family, unix.SizeofRtMsg, func(body []byte) {
		inverted := number(body[8:])&unix.FIB_RULE_INVERT != 0
		p := policyRule{dst: all, src: all, table: uint32(body[4]), plain: body[3] == 0 && body[7] == unix.FR_ACT_TO_TBL && !inverted}
		for kind, value := range attributes(body, unix.SizeofRtMsg) {
			switch {
			case kind == unix.FRA_PRIORITY:
				p.priority = number(value)
			case kind == unix.FRA_TABLE:
				p.table = number(value)
			case kind == unix.FRA_PROTOCOL, kind == unix.FRA_PAD, kind == unix.FRA_SUPPRESS_PREFIXLEN && int32(number(value)) < 0:
			case kind == unix.FRA_DST && !inverted:
				p.dst, p.plain = prefixOf(value, body[1]), false
			case kind == unix.FRA_SRC && !inverted:
				p.src, p.plain = prefixOf(value, body[2]), false
			default:
				p.vrf, p.plain = p.vrf || kind == unix.FRA_L3MDEV && !inverted, false
			}
		}
		s.policies = append(s.policies, p)
	})
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) { // a kernel without policy routing
		s.policies, err = append(s.policies, policyRule{dst: all, table: tableLocal, plain: true}, policyRule{dst: all, table: tableMain, plain: true}), nil
	}
	return err
}

func (f *FIB) readRoutes(s *State) error {
	return f.socket.dump(unix.RTM_GETROUTE, unix.AF_UNSPEC, unix.SizeofRtMsg, func(body []byte) {
		if r, relevant := parseRoute(body, f.options); relevant {
			s.routes = append(s.routes, r)
		}
	})
}

// parseRoute passes over other tables. They are reached only by policy rules, which are not modelled.
func parseRoute(body []byte, options Options) (r kernelRoute, relevant bool) {
	if len(body) < unix.SizeofRtMsg || body[0] != unix.AF_INET && body[0] != unix.AF_INET6 || number(body[8:])&unix.RTM_F_CLONED != 0 {
		return r, false
	}
	r = kernelRoute{prefix: everything(body[0]), table: uint32(body[4]), protocol: body[5], connected: body[5] == unix.RTPROT_KERNEL}
	var only, object int32
	var multipath []byte
	for kind, value := range attributes(body, unix.SizeofRtMsg) {
		switch kind {
		case unix.RTA_DST:
			r.prefix = prefixOf(value, body[1])
		case unix.RTA_TABLE:
			r.table = number(value)
		case unix.RTA_PRIORITY:
			r.metric = number(value)
		case unix.RTA_OIF:
			only = int32(number(value))
		case unix.RTA_MULTIPATH:
			multipath = value
		case routeNextHopID:
			object = int32(number(value))
		}
	}
	if body[2] != 0 {
		r.selective = "the source"
	} else if body[3] != 0 {
		r.selective = "the type of service"
	}
	r.ours = r.table == tableMain && r.protocol == options.Protocol && r.metric == options.Metric && r.selective == ""
	switch body[7] {
	case unix.RTN_UNICAST:
		if multipath != nil {
			r.addHops(multipath)
		} else if only != 0 {
			r.addHop(hop{link: only, weight: 1}, number(body[8:]), body[unix.SizeofRtMsg:])
		} else {
			r.opaque = fmt.Sprintf("hides its next hops in the object %d", object)
		}
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT:
		r.kind = discarding
	case unix.RTN_LOCAL, unix.RTN_BROADCAST, unix.RTN_ANYCAST, unix.RTN_MULTICAST:
		r.kind = receiving
	case unix.RTN_THROW:
		r.kind = throwing
	default:
		r.opaque = fmt.Sprintf("has the type %d", body[7])
	}
	return r, r.prefix.IsValid() && r.table >= tableDefault && r.table <= tableLocal
}

func (r *kernelRoute) addHops(data []byte) {
	for len(data) >= unix.SizeofRtNexthop {
		size := int(native.Uint16(data))
		if size < unix.SizeofRtNexthop || size > len(data) {
			r.opaque = "has next hops that cannot be read"
			return
		}
		r.addHop(hop{link: int32(number(data[4:])), weight: uint16(data[3]) + 1}, uint32(data[2]), data[unix.SizeofRtNexthop:size])
		data = data[min(aligned(size), len(data)):]
	}
}

func (r *kernelRoute) addHop(h hop, flags uint32, details []byte) {
	for kind, value := range attributes(details, 0) {
		switch kind {
		case unix.RTA_GATEWAY:
			h.gateway, _ = netip.AddrFromSlice(value)
		case unix.RTA_VIA:
			h.gateway, _ = netip.AddrFromSlice(value[min(2, len(value)):])
		case unix.RTA_ENCAP, unix.RTA_ENCAP_TYPE:
			r.opaque = "encapsulates packets"
		}
	}
	if flags&unix.RTNH_F_DEAD != 0 {
		r.idle = append(r.idle, h)
	} else {
		r.hops = append(r.hops, h)
	}
}
