package linuxfib_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestWhatIsNotModelledIsUnknown(t *testing.T) {
	r := newRig(t)
	must(t, errors.Join(r.put("10.9.0.0/24 10.0.1.2"), r.put("10.8.0.0/24 10.0.1.2"), r.put("fd09::/48 fd00:1::2")))
	const policy = "unknown: the policy rule"
	for _, c := range []struct{ do, undo, destination, want, spared string }{
		{"rule add to 10.9.0.0/24 table 7", "rule del table 7", "10.9.0.1", policy, "10.8.0.1"},
		{"rule add not to 10.8.0.0/24 table 7", "rule del table 7", "10.9.0.1", policy, "fd09::1"},
		{"rule add from 10.5.0.0/16 table 7", "rule del table 7", "10.9.0.1,ip.src=10.5.0.1", policy, "10.9.0.1,ip.src=10.6.0.1"},
		{"-6 rule add fwmark 1 prohibit pref 5", "-6 rule del pref 5", "fd09::1", policy, "10.9.0.1"},
		{"rule add table main suppress_prefixlength 24 pref 5", "rule del pref 5", "10.9.0.1", policy, "fd09::1"},
		{"rule add table 7 pref 40000", "rule del table 7", "10.7.0.1", policy, "10.9.0.1"},
		{"route add default via 10.0.2.2 table 253", "route flush table 253", "10.7.0.1", policy, "10.9.0.1"},
		{"rule del pref 32766", "rule add pref 32766 table main", "10.9.0.1", policy, "fd09::1"},
		{"route add 10.9.0.0/16 tos 0x10 via 10.0.2.2", "route del 10.9.0.0/16 tos 0x10", "10.9.0.1", "unknown: route 10.9.0.0/16", "10.8.0.1"},
		{"route add throw 10.9.0.0/25", "route del 10.9.0.0/25", "10.9.0.1", "unknown: route 10.9.0.0/25", "10.9.0.200"},
		// A VRF holds its ports as a bridge does.
		{"link add br0 type bridge; ip link set e3 master br0", "link del br0", "10.9.0.1", "unknown: e3 belongs to a VRF", ""},
	} {
		if r.sh("ip " + c.do); len(r.heard()) == 0 {
			t.Errorf("%s went unnoticed", c.do)
		}
		r.read()
		if r.expect(c.destination, c.want); c.spared != "" {
			r.expect(c.spared, "e1")
		}
		r.sh("ip " + c.undo)
		r.read()
		r.expect("10.9.0.1", "e1")
	}
	r.sh("ip rule add to 10.9.0.0/24 table 7")
	r.read()
	if r.model.Hidden(netip.MustParsePrefix("10.0.0.0/8")) == "" || r.model.Hidden(netip.MustParsePrefix("10.8.0.0/24")) != "" {
		t.Error("the policy rule must hide the routes that it overlaps, and no others")
	}
}

func TestTheKernelsOwnBehaviourIsModelled(t *testing.T) {
	r := newRig(t)
	r.sh(`ip link add mgmt type veth peer name beyond; ip link set mgmt up; ip route add 10.4.0.0/16 dev mgmt
		ip route add 10.5.0.0/16 dev e2; ip route add 10.6.0.0/16 dev lo; ip route add prohibit 10.7.0.0/16
		ip nexthop add id 1 via 10.0.2.2 dev e2; ip route add 10.3.0.0/16 nhid 1; ip route add local 10.2.0.0/16 dev lo`)
	r.read()
	must(t, errors.Join(r.put("0.0.0.0/0 10.0.1.2"), r.put("::/0 fd00:1::2"), r.put("10.0.2.1/32 10.0.1.2")))
	for destination, want := range map[string]string{
		"8.8.8.8": "e1", "2001:db8::1": "e1", "10.0.2.1": "drop", "10.0.2.255": "drop", "10.0.2.7": "e2", "fd00:2::1": "drop",
		"224.0.0.5": "drop", "fe80::9": "drop", "127.0.0.2": "drop", "10.2.3.4": "drop", "10.3.0.1": "e2",
		"10.4.0.1": "dev mgmt", "10.5.0.1": "e2 miss", "10.6.0.1": "miss", "10.7.0.1": "drop",
	} {
		r.expect(destination, want)
	}
	r.sh("cd /proc/sys/net; echo 0 >ipv4/conf/e3/forwarding; echo 0 >ipv6/conf/all/forwarding; echo 0 >ipv4/nexthop_compat_mode")
	if len(r.heard()) == 0 {
		t.Error("the end of forwarding went unnoticed")
	}
	r.read()
	r.expect("8.8.8.8", "miss")
	r.expect("2001:db8::1", "miss")
	r.sh("echo 1 >/proc/sys/net/ipv4/conf/e3/forwarding")
	r.read()
	r.expect("10.3.0.1", "unknown: route 10.3.0.0/16")
}

// asked returns the interfaces by which the kernel says that it would forward a packet from e3, or else none.
func (r *rig) asked(destination netip.Addr) (names []string) {
	must(r, r.Do(func() error {
		source := map[bool]string{true: "10.0.3.9", false: "fd00:3::9"}[destination.Is4()]
		routes, _ := netlink.RouteGetWithOptions(destination.AsSlice(), // it fails for a packet that is not forwarded
			&netlink.RouteGetOptions{Iif: "e3", SrcAddr: netip.MustParseAddr(source).AsSlice(), FIBMatch: true})
		for _, route := range routes {
			if route.Type != unix.RTN_UNICAST {
				continue
			}
			for _, hop := range append(route.MultiPath, &netlink.NexthopInfo{LinkIndex: route.LinkIndex}) {
				if link, err := netlink.LinkByIndex(hop.LinkIndex); err == nil && hop.Flags&unix.RTNH_F_DEAD == 0 {
					names = append(names, link.Attrs().Name)
				}
			}
		}
		return nil
	}))
	slices.Sort(names)
	return names
}

// The kernel's own lookup judges the model, both as it is read and as our changes predict it.
func TestTheModelAgreesWithTheKernel(t *testing.T) {
	for seed, family := range []struct{ prefixes, addresses, gateway string }{
		{"0.0.0.0/0 10.9.0.0/16 10.9.0.0/24 10.9.0.1/32", "8.8.8.8 10.9.1.1 10.9.0.2 10.9.0.1", "10.0.%d.2"},
		{"::/0 fd09::/32 fd09::/64 fd09::1/128", "2001:db8::1 fd09:0:1::1 fd09::2 fd09::1", "fd00:%d::2"},
	} {
		r, random := newRig(t), rand.New(rand.NewPCG(uint64(seed), 1))
		var story []string
		forwarded := 0
		for range 120 {
			prefix := strings.Fields(family.prefixes)[random.IntN(4)]
			one, metric := 1+random.IntN(2), []int{5, 10, 30, 40}[random.IntN(4)]
			gateway, script := fmt.Sprintf(family.gateway, one), ""
			switch kind := random.IntN(12); kind {
			case 0, 1, 2, 3:
				text := prefix + []string{"", " " + gateway, " " + gateway, " " + gateway + " " + fmt.Sprintf(family.gateway, 3-one)}[kind]
				story = append(story, fmt.Sprint("put ", text, ": ", r.put(text)))
			case 4, 5:
				story = append(story, fmt.Sprint("delete ", prefix, ": ", r.delete(prefix)))
			case 6:
				script = fmt.Sprintf("route replace %s via %s metric %d", prefix, gateway, metric)
			case 7:
				script = fmt.Sprintf("route replace unreachable %s metric %d", prefix, metric)
			case 8, 9:
				script = fmt.Sprintf("route del %s proto boot", prefix)
			default:
				script = fmt.Sprintf("link set e%d %s; ip link show", one, []string{"up", "up", "down"}[random.IntN(3)])
			}
			if script != "" {
				story = append(story, script)
				r.sh("ip " + script + " || true")
				r.read()
			}
			for address := range strings.FieldsSeq(family.addresses) {
				fates := slices.DeleteFunc(r.fates("ip.dst="+address), func(f string) bool { return f == "drop" || f == "miss" })
				if forwarded += len(fates); !slices.Equal(fates, r.asked(netip.MustParseAddr(address))) {
					t.Fatalf("%s: the model says %v, and the kernel %v, after\n%s", address, fates, r.asked(netip.MustParseAddr(address)), strings.Join(story, "\n"))
				}
			}
		}
		if forwarded < 100 {
			t.Errorf("only %d lookups forwarded a packet", forwarded)
		}
	}
}
