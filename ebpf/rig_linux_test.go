package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
)

// A rig is Linux routers between the hosts "src" and "dst", each in a namespace of its own.
// A port and its interface have the name of the node at the other end.
type rig struct {
	tb    testing.TB
	nodes map[string]*netlab.Namespace
	peers map[string][]string
	links int
	// addresses holds the address of each node on its link to another.
	addresses map[[2]string]netip.Addr
	sender    int

	mu sync.Mutex
	// routed holds every next hop that a router has had.
	routed map[string][]string
}

var (
	target  = netip.MustParsePrefix("192.0.2.9/32")
	targets = []netip.Prefix{target}
)

const (
	dataPort  = 9000
	testTimer = 30 * time.Millisecond
	// frameSize is that of a data packet on the wire.
	frameSize = 1000
	headers   = 42
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// newRig links the nodes along each path, and routes along the first.
func newRig(tb testing.TB, paths ...[]string) *rig {
	tb.Helper()
	r := &rig{
		tb: tb, nodes: map[string]*netlab.Namespace{}, peers: map[string][]string{},
		addresses: map[[2]string]netip.Addr{}, routed: map[string][]string{},
	}
	for _, path := range paths {
		for i, name := range path {
			if r.nodes[name] == nil {
				r.nodes[name] = netlabtest.ForTest(tb)
				for key, value := range map[string]string{"ip_forward": "1", "conf/all/rp_filter": "0", "conf/default/rp_filter": "0"} {
					r.sysctl(name, key, value)
				}
			}
			if i > 0 {
				r.connect(path[i-1], name)
			}
		}
	}
	r.on("dst", "lo", func(lo netlink.Link) error { return netlink.AddrAdd(lo, &netlink.Addr{IPNet: ipNet(target)}) })
	r.routeAlong(paths[0]...)
	r.sender = r.socket("src", unix.AF_INET, unix.SOCK_DGRAM, 0)
	must(tb, unix.SetsockoptInt(r.sender, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<24))
	return r
}

// line returns the path src, r1, r2, ..., dst.
func line(routers int) []string {
	path := []string{"src"}
	for i := range routers {
		path = append(path, fmt.Sprint("r", i+1))
	}
	return append(path, "dst")
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 32)}
}

func (r *rig) sysctl(node, key, value string) {
	r.tb.Helper()
	must(r.tb, r.nodes[node].Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/"+key, []byte(value), 0o600) }))
}

func (r *rig) on(node, port string, f func(netlink.Link) error) {
	r.tb.Helper()
	must(r.tb, r.nodes[node].Do(func() error {
		link, err := netlink.LinkByName(port)
		if err != nil {
			return err
		}
		return f(link)
	}))
}

func macOf(a netip.Addr) net.HardwareAddr { return append(net.HardwareAddr{2, 0}, a.AsSlice()...) }

func (r *rig) connect(a, b string) {
	r.tb.Helper()
	must(r.tb, netlab.Connect(netlab.Interface{In: r.nodes[a], Name: b}, netlab.Interface{In: r.nodes[b], Name: a}))
	r.address(a, b)
}

// address makes neighbours of two nodes whose interfaces exist.
func (r *rig) address(a, b string) {
	r.tb.Helper()
	r.links++
	first := netip.AddrFrom4([4]byte{198, 18, byte(r.links), 1})
	r.addresses[[2]string{a, b}], r.addresses[[2]string{b, a}] = first, first.Next()
	for _, end := range [][2]string{{a, b}, {b, a}} {
		if !slices.Contains(r.peers[end[0]], end[1]) {
			r.peers[end[0]] = append(r.peers[end[0]], end[1])
		}
		own, other := r.addresses[end], r.addresses[[2]string{end[1], end[0]}]
		r.on(end[0], end[1], func(link netlink.Link) error {
			return errors.Join(
				netlink.LinkSetHardwareAddr(link, macOf(own)),
				netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(own, 24))}),
				netlink.NeighSet(&netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: other.AsSlice(), HardwareAddr: macOf(other)}),
			)
		})
	}
}

func (r *rig) routeAlong(path ...string) {
	r.tb.Helper()
	for i := len(path) - 2; i >= 0; i-- {
		r.route(path[i], path[i+1])
	}
}

// route sends the target's packets to any of the next nodes.
func (r *rig) route(node string, next ...string) {
	r.tb.Helper()
	route := &netlink.Route{Dst: ipNet(target)}
	for _, n := range next {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: r.addresses[[2]string{n, node}].AsSlice()})
	}
	r.mu.Lock()
	r.routed[node] = append(r.routed[node], next...)
	r.mu.Unlock()
	must(r.tb, r.nodes[node].Do(func() error { return netlink.RouteReplace(route) }))
}

// slow makes a link take this long for each data packet.
func (r *rig) slow(node, port string, each time.Duration) {
	r.tb.Helper()
	rate := uint64(frameSize * time.Second / each)
	r.on(node, port, func(link netlink.Link) error {
		return netlink.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
			Rate:       rate, Limit: 1 << 22, Buffer: netlink.Xmittime(rate, 1600),
		})
	})
}

func (r *rig) socket(node string, domain, kind, protocol int) (fd int) {
	r.tb.Helper()
	must(r.tb, r.nodes[node].Do(func() (err error) {
		fd, err = unix.Socket(domain, kind|unix.SOCK_CLOEXEC, protocol)
		return err
	}))
	r.tb.Cleanup(func() { must(r.tb, unix.Close(fd)) })
	must(r.tb, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<25))
	return fd
}

// options describes the named routers, or all of them.
func (r *rig) options(routers ...string) Options {
	o := Options{Timer: testTimer, Key: testKey, MaxHops: 16, Route: r.routes}
	for name, namespace := range r.nodes {
		switch {
		case name == "src" || name == "dst":
		case len(routers) > 0 && !slices.Contains(routers, name):
			o.Remote = append(o.Remote, name)
		default:
			d := Device{Name: name, Namespace: namespace.Path()}
			for _, peer := range r.peers[name] {
				p := Port{Name: peer, Interface: peer}
				if peer != "src" && peer != "dst" {
					p.Peer = End{peer, name}
				}
				d.Ports = append(d.Ports, p)
			}
			o.Devices = append(o.Devices, d)
		}
	}
	return o
}

func (r *rig) routes(q Query) Routes {
	r.mu.Lock()
	defer r.mu.Unlock()
	routes := Routes{Ports: map[string][]netip.Prefix{}}
	for _, next := range r.routed[q.Device] {
		if slices.ContainsFunc(q.Destinations, target.Overlaps) {
			routes.Ports[next] = targets
		}
	}
	return routes
}

func open(tb testing.TB, options Options) *Oracle {
	tb.Helper()
	o, err := Open(options)
	must(tb, err)
	tb.Cleanup(o.Close)
	return o
}

func payload(serial int) []byte {
	b := make([]byte, frameSize-headers)
	for i := 0; i+4 <= len(b); i += 4 {
		binary.BigEndian.PutUint32(b[i:], uint32(serial))
	}
	return b
}

// send sends packets with the serial numbers from first on, each a flow of its own for ECMP.
func (r *rig) send(first, n int) {
	for serial := first; serial < first+n; serial++ {
		if err := unix.Sendto(r.sender, payload(serial), 0, &unix.SockaddrInet4{Addr: target.Addr().As4(), Port: dataPort + serial%64}); err != nil {
			r.tb.Error(err)
		}
	}
}

// tap sees the frames that arrive at a node, with the times that the kernel stamped on them.
type tap struct {
	tb testing.TB
	fd int
}

type arrival struct {
	frame []byte
	at    time.Time
}

func (a arrival) isData() bool { return len(a.frame) == frameSize && a.frame[23] == unix.IPPROTO_UDP }
func (a arrival) serial() int  { return int(binary.BigEndian.Uint32(a.frame[headers:])) }

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

func (r *rig) tap(node string) tap {
	r.tb.Helper()
	t := tap{r.tb, r.socket(node, unix.AF_PACKET, unix.SOCK_RAW, int(networkOrder(unix.ETH_P_ALL)))}
	must(r.tb, unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1))
	must(r.tb, unix.SetsockoptInt(t.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	return t
}

// arrived returns the frames that have come since the last call. It does not wait.
func (t tap) arrived() (all []arrival) {
	t.tb.Helper()
	for {
		frame, control := make([]byte, 2048), make([]byte, 64)
		n, _, _, _, err := unix.Recvmsg(t.fd, frame, control, unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return all
		}
		must(t.tb, err)
		stamp := control[unix.CmsgLen(0):]
		all = append(all, arrival{frame[:n], time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))})
	}
}

// expect fails unless just so many data packets, and nothing else, have come.
func (t tap) expect(n int) []arrival {
	t.tb.Helper()
	all := t.arrived()
	if len(all) != n {
		time.Sleep(time.Second)
		t.tb.Fatalf("%d frames have arrived, want %d; in the next second %d more came", len(all), n, len(t.arrived()))
	}
	for _, a := range all {
		if !a.isData() || !slices.Equal(a.frame[headers:], payload(a.serial())) {
			t.tb.Fatalf("this is not a packet that was sent: %x", a.frame)
		}
	}
	return all
}

// inject sends a frame as any program on a node might.
func (r *rig) inject(node, port string, frame []byte) error {
	fd, to := r.socket(node, unix.AF_PACKET, unix.SOCK_RAW, 0), new(unix.SockaddrLinklayer)
	r.on(node, port, func(link netlink.Link) error { to.Ifindex = link.Attrs().Index; return nil })
	return unix.Sendto(fd, frame, 0, to)
}
