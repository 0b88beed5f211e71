package bgplab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
)

const pollInterval = 20 * time.Millisecond

// daemon is the process that speaks BGP for a node.
type daemon struct {
	// Client is set while Start has GoBGP running.
	Client  api.GobgpApiClient
	conn    *grpc.ClientConn
	process *exec.Cmd
}

// API returns the address of the node's GoBGP.
func (node *Node) API() string { return "unix://" + node.file(".sock") }

func (node *Node) file(extension string) string {
	return filepath.Join(node.network.Folder, node.Name+extension)
}

// Log returns what the node's daemons have written.
func (node *Node) Log() string {
	text, _ := os.ReadFile(node.file(".log")) // there is none if nothing was started
	return string(text)
}

// Configuration returns the node's file for GoBGP.
func (node *Node) Configuration() string {
	text := fmt.Sprintf("[global.config]\nas = %d\nrouter-id = \"192.0.2.%d\"\n%s\n", node.AS, node.number, node.Settings)
	for _, l := range node.network.links {
		own, other := l.A, l.B
		if own.Node != node {
			own, other = other, own
		}
		if own.Node != node || other.AS == 0 || l.Over == NoSession {
			continue
		}
		address := [...]netip.Addr{other.IPv4, other.IPv6, other.LinkLocal.WithZone(own.Interface)}[l.Over]
		text += fmt.Sprintf(`[[neighbors]]
config = {neighbor-address = "%s", peer-as = %d}
transport.config.passive-mode = %t
timers.config.connect-retry = 1
%s
`, address, other.AS, own == l.A, l.Settings)
		if l.Over != OverIPv4 {
			text += `afi-safis = [{config = {afi-safi-name = "ipv4-unicast"}}, {config = {afi-safi-name = "ipv6-unicast"}}]` + "\n"
		}
	}
	return text
}

// Run makes a command the node's daemon.
func (node *Node) Run(cmd *exec.Cmd) error {
	if err := node.network.err; err != nil {
		return err
	}
	log, err := os.OpenFile(node.file(".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	cmd.Stdout, cmd.Stderr = log, log
	if err = node.Namespace.Start(cmd); err == nil {
		node.process = cmd
	}
	return errors.Join(err, log.Close())
}

// Start runs GoBGP on the node.
func (node *Node) Start() error {
	file, err := node.network.Write(node.Name+".toml", node.Configuration())
	if err != nil {
		return err
	}
	_ = os.Remove(node.file(".sock")) // only a daemon that was killed leaves it
	if err := node.Run(node.network.Daemon(file, node.API())); err != nil {
		return err
	}
	node.conn, err = grpc.NewClient(node.API(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: pollInterval, MaxDelay: pollInterval}, MinConnectTimeout: time.Minute}))
	node.Client = api.NewGobgpApiClient(node.conn)
	return err
}

// Signal signals the node's daemon.
func (node *Node) Signal(signal os.Signal) error { return node.process.Process.Signal(signal) }

// Stop signals the node's daemon, if it has one, and waits for it to end.
func (node *Node) Stop(signal os.Signal) {
	if node.conn != nil {
		_ = node.conn.Close() // it fails only if it is closed
	}
	if node.process != nil && node.Signal(signal) == nil {
		_ = node.process.Wait() // it ends as the signal has it
	}
	node.daemon = daemon{}
}

// Start runs GoBGP on each node that has an AS and no daemon yet, but for those given, and waits for all its sessions.
func (n *Network) Start(ctx context.Context, except ...*Node) error {
	for _, node := range n.nodes {
		if node.AS != 0 && node.process == nil && !slices.Contains(except, node) {
			if err := node.Start(); err != nil {
				return err
			}
		}
	}
	for _, node := range n.nodes {
		if node.Client == nil {
			continue
		}
		if err := Await(ctx, func() (bool, error) { return node.established(ctx) }); err != nil {
			return fmt.Errorf("waiting for the BGP sessions of %s: %w\n%s", node.Name, err, node.Log())
		}
	}
	return n.err
}

func (node *Node) established(ctx context.Context) (bool, error) {
	stream, err := node.Client.ListPeer(ctx, &api.ListPeerRequest{})
	missing := 0
	for _, l := range node.network.links {
		if (l.A.Node == node || l.B.Node == node) && l.A.AS != 0 && l.B.AS != 0 && l.Over != NoSession {
			missing++
		}
	}
	for err == nil {
		var answer *api.ListPeerResponse
		if answer, err = stream.Recv(); answer.GetPeer().GetState().GetSessionState() == api.PeerState_ESTABLISHED {
			missing--
		}
	}
	if !errors.Is(err, io.EOF) {
		return false, err
	}
	global, err := node.Client.GetBgp(ctx, &api.GetBgpRequest{})
	return missing == 0 && global.GetGlobal().GetAsn() != 0, err
}

// Await asks until the answer is yes or an error, or ctx ends.
func Await(ctx context.Context, happened func() (bool, error)) error {
	for {
		if done, err := happened(); done || err != nil {
			return err
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Origin is a route that a node originates.
type Origin struct {
	Prefix netip.Prefix
	// NextHop, if valid, is sent in place of the node's own address.
	NextHop netip.Addr
	// Detour lengthens the AS path.
	Detour int
}

func (o Origin) path() (*api.Path, error) {
	bits, address := uint8(o.Prefix.Bits()), o.Prefix.Addr().String()
	nlri, nextHop := bgp.AddrPrefixInterface(bgp.NewIPAddrPrefix(bits, address)), netip.IPv4Unspecified()
	if o.Prefix.Addr().Is6() {
		nlri, nextHop = bgp.NewIPv6AddrPrefix(bits, address), netip.IPv6Unspecified()
	}
	if o.NextHop.IsValid() {
		nextHop = o.NextHop
	}
	attributes := []bgp.PathAttributeInterface{bgp.NewPathAttributeOrigin(0), bgp.NewPathAttributeNextHop(nextHop.String())}
	if nextHop.Is6() {
		attributes[1] = bgp.NewPathAttributeMpReachNLRI(nextHop.String(), []bgp.AddrPrefixInterface{nlri})
	}
	if o.Detour > 0 {
		const faraway = 64_999
		attributes = append(attributes, bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{
			bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, slices.Repeat([]uint32{faraway}, o.Detour)),
		}))
	}
	return apiutil.NewPath(nlri, false, attributes, time.Now())
}

// Announce has the node originate a route.
func (node *Node) Announce(ctx context.Context, o Origin) error {
	path, err := o.path()
	if err == nil {
		_, err = node.Client.AddPath(ctx, &api.AddPathRequest{Path: path})
	}
	return err
}

// Withdraw takes back what Announce did.
func (node *Node) Withdraw(ctx context.Context, prefix netip.Prefix) error {
	path, err := Origin{Prefix: prefix}.path()
	if err == nil {
		_, err = node.Client.DeletePath(ctx, &api.DeletePathRequest{Path: path})
	}
	return err
}
