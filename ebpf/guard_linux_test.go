package ebpf

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// markerFrame is a request as an oracle with the key would send it.
func markerFrame(key []byte, to End) []byte {
	m := marker{kind: request, waveKey: waveKey{flush: 1, hops: 3}, nonce: newID(), destinations: targets}
	return append([]byte("\x01\x80\xc2\x00\x00\x0e\x02ILKF\x00\x88\xb5ILKF"), m.seal(key, to)...)
}

// bare injects a frame beneath the hooks of the node that sends it.
func (r *rig) bare(node, port string, frame []byte) {
	r.tb.Helper()
	fd, to := r.socket(node, unix.AF_PACKET, unix.SOCK_RAW, 0), new(unix.SockaddrLinklayer)
	must(r.tb, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1))
	r.on(node, port, func(link netlink.Link) error { to.Ifindex = link.Attrs().Index; return nil })
	must(r.tb, unix.Sendto(fd, frame, 0, to))
}

func TestOnlyANeighbourWithTheKeyIsHeard(t *testing.T) {
	for _, userspace := range []bool{false, true} {
		t.Run(fmt.Sprint("userspace=", userspace), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, line(2))
			options, heard := r.options("r1"), make(chan struct{}, 16)
			options.Devices[0].Userspace = userspace
			options.Route = func(Query) Routes { heard <- struct{}{}; return Routes{} }
			open(t, options)
			good := markerFrame(testKey, End{"r1", "r2"})
			// Even the key is no use to a host.
			r.bare("src", "r1", markerFrame(testKey, End{"r1", "src"}))
			r.bare("src", "r1", good)
			r.bare("r2", "r1", markerFrame([]byte("some other key"), End{"r1", "r2"}))
			r.bare("r2", "r1", good[:18])
			r.bare("r2", "r1", append(slices.Clone(good), make([]byte, 1300)...))
			select {
			case <-heard:
				t.Fatal("a forged marker began a wave")
			case <-time.After(200 * time.Millisecond):
			}
			r.bare("r2", "r1", good)
			select {
			case <-heard:
			case <-time.After(20 * time.Second):
				t.Fatal("the real marker was not heard either")
			}
		})
	}
}

// bmv2 takes for input whatever a packet socket sees on its ports, in either direction.
func TestASwitchInUserSpaceSeesNoMarker(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(3))
	options, pcap := r.options("r2"), r.tap("r2")
	must(t, unix.SetsockoptInt(pcap.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 0))
	options.Devices[0].Userspace = true
	open(t, options)
	r.bare("r1", "r2", markerFrame([]byte("some other key"), End{}))
	eventuallyProve(t, open(t, r.options("r1", "r3")), "r1")
	pcap.expect(0)
}

func TestASwitchThatCopiesGetsTheTimer(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(1))
	options := r.options()
	var copies atomic.Bool
	options.Devices[0].Userspace = true
	options.Route = func(Query) Routes { return Routes{Copies: copies.Load()} }
	o := open(t, options)
	eventuallyProve(t, o, "r1")
	copies.Store(true)
	fallBack(t, o, "r1", "r1 may copy the packets")
}

func TestTimersDoNotAddUpAlongAPath(t *testing.T) {
	t.Parallel()
	const switches, timer = 6, 500 * time.Millisecond
	r := newRig(t, line(switches))
	options := r.options()
	for i := range options.Devices {
		options.Devices[i].Userspace = true
	}
	options.Timer, options.Route = timer, func(q Query) Routes {
		routes := r.routes(q)
		routes.Copies = true
		return routes
	}
	o := open(t, options)
	start := time.Now()
	fallBack(t, o, "r1", "r1")
	if took := time.Since(start); took < timer || took >= switches*timer {
		t.Fatalf("the flush took %v", took)
	}
}

func TestASwitchCanSendHostsAnythingButMarkers(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(1))
	options := r.options()
	options.Devices[0].Userspace = true
	open(t, options)
	sink, frame := r.tap("dst"), markerFrame(testKey, End{})
	if err := r.inject("r1", "dst", frame); err == nil {
		t.Error("a marker was let out")
	}
	frame[17]++ // the same EtherType, in somebody else's use
	must(t, r.inject("r1", "dst", frame))
	time.Sleep(50 * time.Millisecond)
	if got := sink.arrived(); len(got) != 1 || !slices.Equal(got[0].frame, frame) {
		t.Fatalf("the host got %v", got)
	}
}

// lose drops everything that arrives at a port, before the probes see it, until the returned function is called.
func (r *rig) lose(node, port string) (mend func()) {
	r.tb.Helper()
	const drop = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, drop), asm.Return()}})
	must(r.tb, err)
	var l link.Link
	r.on(node, port, func(iface netlink.Link) (err error) {
		l, err = link.AttachTCX(link.TCXOptions{Interface: iface.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
		return err
	})
	return func() { _, _ = l.Close(), program.Close() }
}

func TestALostMarkerIsSentAgain(t *testing.T) {
	for what, at := range map[string][2]string{"request": {"r2", "r1"}, "answer": {"r1", "r2"}} {
		t.Run(what, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, line(2))
			o := open(t, r.options("r1"))
			open(t, r.options("r2"))
			var mending atomic.Bool
			mend := r.lose(at[0], at[1])
			time.AfterFunc(100*time.Millisecond, func() { mending.Store(true); mend() })
			if prove(t, o, "r1"); !mending.Load() {
				t.Fatal("the flush was proved over a link that lost everything")
			}
		})
	}
}

func TestProbesFollowAnInterfaceThatIsMadeAnew(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	o, sink := open(t, r.options()), r.tap("dst")
	r.on("r1", "r2", netlink.LinkDel)
	r.connect("r1", "r2")
	r.route("r1", "r2")
	eventuallyProve(t, o, "r1")
	r.slow("r1", "r2", time.Millisecond)
	r.send(0, 100)
	prove(t, o, "r1")
	sink.expect(100)
}

// programs counts what is attached to the ports of a node, by any means.
func (r *rig) programs(node string) (n int) {
	r.tb.Helper()
	for _, port := range r.peers[node] {
		r.on(node, port, func(iface netlink.Link) error {
			if xdp := iface.Attrs().Xdp; xdp != nil && xdp.Attached {
				n++
			}
			for hook, parent := range map[ebpf.AttachType]uint32{ebpf.AttachTCXIngress: netlink.HANDLE_MIN_INGRESS, ebpf.AttachTCXEgress: netlink.HANDLE_MIN_EGRESS} {
				links, err := link.QueryPrograms(link.QueryOptions{Target: iface.Attrs().Index, Attach: hook})
				if err != nil {
					return err
				}
				filters, err := netlink.FilterList(iface, parent)
				if n += len(links.Programs) + len(filters); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return n
}

const childVariable = "INTERLOCK_TEST_ORACLE"

type childOptions struct {
	Devices []Device
	Remote  []string
	Clsact  bool
}

// TestMain lets the test binary be an oracle in a process of its own, whose routers send everything to dst.
func TestMain(m *testing.M) {
	var c childOptions
	if json.Unmarshal([]byte(os.Getenv(childVariable)), &c) != nil {
		m.Run()
		return
	}
	r := rig{routed: map[string][]string{"r2": {"dst"}}}
	if _, err := Open(Options{Devices: c.Devices, Remote: c.Remote, Key: testKey, Route: r.routes, clsact: c.Clsact}); err == nil {
		fmt.Println("ready")
		time.Sleep(time.Minute)
	}
}

func startChild(t *testing.T, r *rig, o Options) (kill func()) {
	t.Helper()
	options, err := json.Marshal(childOptions{o.Devices, o.Remote, o.clsact})
	must(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), childVariable+"="+string(options))
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, r.nodes["r2"].Start(cmd))
	kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(kill)
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
	return kill
}

func TestAKilledOracleLeavesForwardingAndTheNextLeavesNoPrograms(t *testing.T) {
	for name, c := range map[string]struct {
		before, after, userspace bool
		programs, left           int
	}{
		"tcx":             {programs: 2},
		"xdp":             {userspace: true, programs: 4},
		"clsact":          {before: true, after: true, programs: 2, left: 2},
		"clsact then tcx": {before: true, programs: 2, left: 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, line(2))
			o, theirs, sink := open(t, r.options("r1")), r.options("r2"), r.tap("dst")
			expectPrograms := func(want int) {
				t.Helper()
				for start := time.Now(); r.programs("r2") != want; time.Sleep(10 * time.Millisecond) {
					if time.Since(start) > 10*time.Second {
						t.Fatalf("%d programs are attached, want %d", r.programs("r2"), want)
					}
				}
			}
			theirs.clsact, theirs.Devices[0].Userspace = c.before, c.userspace
			kill := startChild(t, r, theirs)
			expectPrograms(c.programs)
			eventuallyProve(t, o, "r1")
			r.slow("r2", "dst", time.Millisecond)
			r.send(0, 50)
			prove(t, o, "r1")
			sink.expect(50)

			kill()
			expectPrograms(c.left)
			r.send(0, 50)
			fallBack(t, o, "r1", "r2 does not answer")
			sink.expect(50)

			theirs.clsact = c.after
			next := open(t, theirs)
			expectPrograms(c.programs)
			eventuallyProve(t, o, "r1")
			next.Close()
			expectPrograms(0)
		})
	}
}
