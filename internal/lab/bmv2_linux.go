package lab

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// SwitchProgram is the bmv2 that a lab looks for on PATH.
const SwitchProgram = "simple_switch_grpc"

const (
	// switchAddress is in the switch's own namespace.
	switchAddress  = "127.0.0.1:9559"
	switchPatience = 30 * time.Second
)

// routerProgram is an IPv4 router in bmv2's own format, so that a lab needs no compiler.
// It has the table and the actions that the shipped profile "basic" describes.
//
//go:embed bmv2-router.json
var routerProgram []byte

func (l *Lab) startSwitch(ctx context.Context, n *Node, rules []network.Rule) error {
	args := []string{"--no-p4", "--device-id", fmt.Sprint(testbed.DeviceID)}
	for _, e := range n.Ends {
		args = append(args, "-i", fmt.Sprintf("%d@%s", e.Number, e.Interface))
	}
	var output bytes.Buffer
	cmd := exec.Command(SwitchProgram, append(args, "--", "--grpc-server-addr", switchAddress)...)
	cmd.Stderr = &output
	if err := n.Start(cmd); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, switchPatience)
	defer cancel()
	ended := make(chan struct{})
	l.workers.Go(func() {
		_ = cmd.Wait() // the state tells how it ended
		close(ended)
	})
	l.onClose(func() { _ = cmd.Process.Kill() }) // it may have ended
	for {
		conn, err := n.Dial(ctx, switchAddress)
		if err == nil {
			_ = conn.Close() // nothing was sent
			break
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ended:
			return fmt.Errorf("%s ended (%v): %s", SwitchProgram, cmd.ProcessState, bytes.TrimSpace(output.Bytes()))
		case <-ctx.Done():
			return fmt.Errorf("%s did not start: %w", SwitchProgram, ctx.Err())
		}
	}
	if err := l.relay(ctx, n); err != nil {
		return err
	}
	return program(ctx, n.target, l.switchUpdates(n, rules))
}

func program(ctx context.Context, address string, updates []*p4v1.Update) error {
	client, err := connect(ctx, address, 1)
	if err != nil {
		return err
	}
	_, err = client.SetForwardingPipelineConfig(ctx, &p4v1.SetForwardingPipelineConfigRequest{
		DeviceId: testbed.DeviceID, ElectionId: client.Election, Action: p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
		Config: &p4v1.ForwardingPipelineConfig{P4Info: testbed.Basic(), P4DeviceConfig: routerProgram},
	})
	if err == nil && len(updates) > 0 {
		err = client.Send(ctx, updates...)
	}
	// The switch ends the stream once it has forgotten this client, whose election id is then free.
	if client.Stream.CloseSend() == nil {
		_, _ = client.Stream.Recv()
	}
	return errors.Join(err, client.Conn.Close())
}

// relay lets this machine's loopback address reach a switch, whose namespace has no way out.
func (l *Lab) relay(ctx context.Context, n *Node) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	n.target = listener.Addr().String()
	open, shut := context.WithCancel(context.Background())
	l.onClose(shut)
	context.AfterFunc(open, func() { _ = listener.Close() })
	l.workers.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := n.Dial(open, switchAddress)
			if err != nil {
				_ = near.Close() // which tells the client
				continue
			}
			part := func() { _, _ = near.Close(), far.Close() }
			forget := context.AfterFunc(open, part)
			for _, pair := range [][2]net.Conn{{near, far}, {far, near}} {
				l.workers.Go(func() {
					defer forget()
					defer part()
					_, _ = io.Copy(pair[0], pair[1]) // either end learns of an error by the close
				})
			}
		}
	})
	return nil
}

func (l *Lab) switchUpdates(n *Node, rules []network.Rule) (updates []*p4v1.Update) {
	model := l.modelOf(n)
	for _, rule := range rules {
		route, err := model.Route(rule)
		if err != nil || route.Prefix.Addr().Is6() || len(route.NextHops) > 1 {
			l.LeftOut = append(l.LeftOut, fmt.Sprintf("%s: %s does not fit the lab's bmv2 program, which sends an IPv4 prefix to one port or drops it",
				n.Name, l.network.DescribeRule(rule)))
			continue
		}
		var out *End
		if len(route.NextHops) == 1 {
			out = n.Ends[slices.IndexFunc(n.Ends, func(e *End) bool { return e.Interface == route.NextHops[0].Interface })]
		}
		updates = append(updates, testbed.Insert(switchEntry(route.Prefix, out)))
	}
	return updates
}

// switchEntry drops packets if out is nil.
func switchEntry(prefix netip.Prefix, out *End) *p4v1.Entity {
	if out == nil {
		return testbed.Route(prefix.String(), testbed.Drop)
	}
	e := testbed.Route(prefix.String(), int(out.Number))
	e.GetTableEntry().GetAction().GetAction().GetParams()[0].Value = entry.Shortest(out.Peer.MAC)
	return e
}

// finishChecksums has an interface fill in TCP and UDP checksums. A veth leaves that undone, and bmv2 copies the gap.
func finishChecksums(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	var request struct {
		name    [unix.IFNAMSIZ]byte
		setting *[2]uint32
		_       [24]byte
	}
	copy(request.name[:], name)
	request.setting = &[2]uint32{unix.ETHTOOL_STXCSUM, 0}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		err = fmt.Errorf("turning checksum offload off: %w", errno)
	}
	return errors.Join(err, unix.Close(fd))
}
