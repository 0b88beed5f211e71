package netlab

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
)

// Ping sends one ICMP echo request to an IPv4 address and waits for its reply.
// If none comes in time, the error is os.ErrDeadlineExceeded.
func (n *Namespace) Ping(to netip.Addr, timeout time.Duration) error {
	var conn net.PacketConn
	err := n.do(func() (err error) {
		conn, err = net.ListenPacket("ip4:icmp", "0.0.0.0")
		return err
	})
	if err == nil {
		defer func() { _ = conn.Close() }()
		err = echo(conn, to, timeout)
	}
	if err != nil {
		return fmt.Errorf("ping %s: %w", to, err)
	}
	return nil
}

func echo(conn net.PacketConn, to netip.Addr, timeout time.Duration) error {
	token := []byte(rand.Text()) // a raw socket also sees the replies to other pings
	request, err := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: 1, Seq: 1, Data: token}}).Marshal(nil)
	if err != nil {
		return err
	}
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if _, err := conn.WriteTo(request, &net.IPAddr{IP: to.AsSlice()}); err != nil {
		return err
	}
	for buffer := make([]byte, 1500); ; {
		size, _, err := conn.ReadFrom(buffer)
		if err != nil {
			return err
		}
		if reply := buffer[:size]; bytes.HasSuffix(reply, token) && ipv4.ICMPType(reply[0]) == ipv4.ICMPTypeEchoReply {
			return nil
		}
	}
}
