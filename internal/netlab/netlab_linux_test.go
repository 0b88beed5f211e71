package netlab_test

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"reflect"
	"testing"
	"time"

	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestHostsPingOnlyEachOther(t *testing.T) {
	before, err := net.Interfaces()
	must(t, err)
	a := netlab.Interface{In: netlabtest.ForTest(t), Name: "eth0"}
	b := netlab.Interface{In: netlabtest.ForTest(t), Name: "eth0"}
	addressA, addressB := netip.MustParsePrefix("10.0.0.1/24"), netip.MustParsePrefix("10.0.0.2/24")
	macA, macB := net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.HardwareAddr{2, 0, 0, 0, 0, 2}
	must(t, netlab.Connect(a, b))
	must(t, a.Configure(netlab.Host{Address: addressA, MAC: macA, Gateway: addressB.Addr(), GatewayMAC: macB}))
	must(t, b.Configure(netlab.Host{Address: addressB, MAC: macB, Gateway: addressA.Addr(), GatewayMAC: macA}))

	must(t, a.In.Ping(addressB.Addr(), 10*time.Second))
	if sent, err := b.Sent(); err != nil || sent == 0 {
		t.Errorf("the other end sent %d frames (%v)", sent, err)
	}
	if err := a.In.Ping(netip.MustParseAddr("10.0.9.9"), 50*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a ping to nobody gave %v", err)
	}
	if after, err := net.Interfaces(); err != nil || !reflect.DeepEqual(before, after) {
		t.Errorf("the machine's interfaces went from %v to %v (%v)", before, after, err)
	}
}

func TestLoopbackIsNotTheMachines(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	if _, err := netlabtest.ForTest(t).Dial(t.Context(), listener.Addr().String()); err == nil {
		t.Error("a listener outside the namespace was reached")
	}
}

func TestCloseEndsProcesses(t *testing.T) {
	n := netlabtest.ForTest(t)
	sleep := exec.Command("sleep", "60")
	must(t, n.Start(sleep))
	n.Close()
	if err := sleep.Wait(); err == nil {
		t.Error("the process ran to its end")
	}
	if err := n.Start(exec.Command("true")); !errors.Is(err, netlab.ErrClosed) {
		t.Errorf("starting in a closed namespace gave %v", err)
	}
}
