package gobgp

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/netip"
	"slices"

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/bgp"
)

const (
	// pathsPerMessage is small because GoBGP allocates that much for every event.
	pathsPerMessage = 32
	maxSharedPaths  = 1 << 14
)

// watcher turns one stream of events into news.
type watcher struct {
	client api.GobgpApiClient
	inbox  *inbox
	logger *slog.Logger

	// prefix and paths are the set that is being gathered, which may span messages.
	prefix netip.Prefix
	paths  []bgp.Path
	// shared lets the routes with one path share its slice.
	shared map[bgp.Path][]bgp.Path

	neighbours neighbours
	// ended holds the end-of-RIB markers that have come.
	ended                    map[endOfRIB]bool
	dumped, complete, warned bool
}

type endOfRIB struct {
	neighbour netip.Addr
	afi       api.Family_Afi
}

// watch asks for peers, best paths and end-of-RIB on one stream, which keeps them in order.
func watch(ctx context.Context, client api.GobgpApiClient, in *inbox, logger *slog.Logger) error {
	stream, err := client.WatchEvent(ctx, &api.WatchEventRequest{
		BatchSize: pathsPerMessage,
		Peer:      &api.WatchEventRequest_Peer{},
		Table: &api.WatchEventRequest_Table{Filters: []*api.WatchEventRequest_Table_Filter{
			{Type: api.WatchEventRequest_Table_Filter_BEST, Init: true},
			{Type: api.WatchEventRequest_Table_Filter_EOR, Init: true},
		}},
	})
	w := &watcher{client: client, inbox: in, logger: logger, shared: map[bgp.Path][]bgp.Path{}, ended: map[endOfRIB]bool{}}
	for err == nil {
		var event *api.WatchEventResponse
		if event, err = stream.Recv(); err != nil {
			break
		}
		if table := event.GetTable(); table != nil {
			w.takePaths(table.GetPaths())
		} else {
			err = w.takePeer(ctx, event.GetPeer())
		}
	}
	return err
}

func (w *watcher) takePeer(ctx context.Context, event *api.WatchEventResponse_PeerEvent) error {
	// Events do not name a link-local neighbour's interface, nor its families.
	established := event.GetPeer().GetState().GetSessionState() == api.PeerState_ESTABLISHED
	if event.GetType() == api.WatchEventResponse_PeerEvent_END_OF_INIT || event.GetType() == api.WatchEventResponse_PeerEvent_STATE && established {
		return w.neighbours.list(ctx, w.client)
	}
	return nil
}

// takePaths takes one message. An event ends with the first that is not full, and the first event is the dump.
func (w *watcher) takePaths(paths []*api.Path) {
	for _, p := range paths {
		if p.GetNlri() == nil {
			w.ended[endOfRIB{w.neighbours.of(p), p.GetFamily().GetAfi()}] = true
			w.checkComplete()
			continue
		}
		prefix, unicast := prefixOf(p)
		if !unicast {
			if !w.warned {
				w.logger.Warn("routes other than IPv4 and IPv6 unicast, such as those of VRFs, are not installed", "family", p.GetFamily().String())
				w.warned = true
			}
			continue
		}
		if prefix != w.prefix {
			w.flush()
			w.prefix = prefix
		}
		path := bgp.Path{Neighbour: w.neighbours.of(p), NextHop: nextHopOf(p)}
		local := !path.Neighbour.IsValid() && path.NextHop.IsUnspecified()
		if !p.GetIsWithdraw() && !p.GetIsNexthopInvalid() && path.NextHop.IsValid() && !local {
			w.paths = append(w.paths, path)
		}
	}
	if len(paths) > pathsPerMessage {
		return
	}
	w.flush()
	if !w.dumped {
		w.dumped = true
		w.checkComplete()
	}
}

func (w *watcher) flush() {
	if !w.prefix.IsValid() {
		return
	}
	var paths []bgp.Path
	if len(w.paths) > 1 {
		paths = slices.Clone(w.paths)
	} else if len(w.paths) == 1 {
		if paths = w.shared[w.paths[0]]; paths == nil {
			if len(w.shared) == maxSharedPaths {
				clear(w.shared)
			}
			paths = slices.Clone(w.paths)
			w.shared[paths[0]] = paths
		}
	}
	w.inbox.add(func(n *bgp.News) {
		if n.Best == nil {
			n.Best = map[netip.Prefix][]bgp.Path{}
		}
		n.Best[w.prefix] = paths
	})
	w.prefix, w.paths = netip.Prefix{}, w.paths[:0]
}

// checkComplete takes a daemon with no neighbour to be still reading its configuration.
func (w *watcher) checkComplete() {
	awaited := w.neighbours.awaited
	if w.dumped && !w.complete && len(awaited) > 0 && !slices.ContainsFunc(awaited, func(e endOfRIB) bool { return !w.ended[e] }) {
		w.complete = true
		w.inbox.add(func(n *bgp.News) { n.Complete = true })
	}
}

// neighbours knows the daemon's peers.
type neighbours struct {
	// zoned gives a link-local neighbour its interface. Paths name only its address and its router id.
	zoned   map[[2]string]netip.Addr
	awaited []endOfRIB
}

func (n *neighbours) list(ctx context.Context, client api.GobgpApiClient) error {
	if n.awaited = nil; n.zoned == nil {
		n.zoned = map[[2]string]netip.Addr{}
	}
	stream, err := client.ListPeer(ctx, &api.ListPeerRequest{})
	return each(stream, err, func(answer *api.ListPeerResponse) {
		peer := answer.GetPeer()
		address, err := netip.ParseAddr(peer.GetState().GetNeighborAddress())
		if err != nil {
			return
		}
		if address.Zone() != "" {
			n.zoned[[2]string{address.WithZone("").String(), peer.GetState().GetRouterId()}] = address
		}
		if peer.GetState().GetAdminState() != api.PeerState_UP {
			return
		}
		for _, f := range peer.GetAfiSafis() {
			if family := f.GetConfig().GetFamily(); isUnicast(family) && !declined(peer, family) {
				n.awaited = append(n.awaited, endOfRIB{address.Unmap(), family.GetAfi()})
			}
		}
	})
}

// declined reports whether a peer has opened its session with other families only.
func declined(peer *api.Peer, family *api.Family) (others bool) {
	for _, capability := range peer.GetState().GetRemoteCap() {
		if offered := new(api.MultiProtocolCapability); capability.UnmarshalTo(offered) == nil {
			if offered.GetFamily().GetAfi() == family.GetAfi() && isUnicast(offered.GetFamily()) {
				return false
			}
			others = true
		}
	}
	return others
}

// of returns the zero address for a path that no neighbour sent.
func (n *neighbours) of(p *api.Path) netip.Addr {
	if address, known := n.zoned[[2]string{p.GetNeighborIp(), p.GetSourceId()}]; known {
		return address
	}
	address, _ := netip.ParseAddr(p.GetNeighborIp())
	return address.Unmap()
}

// each visits the answers of a call that returned stream and err.
func each[T any](stream interface {
	Recv() (T, error)
	grpc.ClientStream
}, err error, visit func(T)) error {
	for err == nil {
		var answer T
		if answer, err = stream.Recv(); err == nil {
			visit(answer)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
