package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/ibgp"
)

// mrtFlags are replay's arguments and its flags for MRT files.
type mrtFlags struct {
	network        string
	files          []string
	borders, peers []string
	converged      bool
	// positions holds, for each of the files that a flag gave, how many arguments came before it.
	positions []int
}

// mrtValue is --mrt. It notes where it stands, so that the files which follow it keep their order.
type mrtValue struct {
	*mrtFlags
	cmd *cobra.Command
}

func (v mrtValue) String() string { return strings.Join(v.files, " ") }
func (v mrtValue) Type() string   { return "string" }

func (v mrtValue) Set(path string) error {
	if path == "" {
		return errors.New("the file name is empty")
	}
	v.files, v.positions = append(v.files, path), append(v.positions, v.cmd.Flags().NArg())
	return nil
}

func addMRTFlags(cmd *cobra.Command) *mrtFlags {
	f := &mrtFlags{}
	cmd.Flags().Var(mrtValue{f, cmd}, "mrt", "take the updates from BGP table dumps and updates in one or more MRT `FILE`s")
	cmd.Flags().StringSliceVar(&f.borders, "border", nil, "deal the peers in turn to these `ROUTER`s (default: all, those with fewest links first)")
	cmd.Flags().StringArrayVar(&f.peers, "peer", nil, "attach a peer, by address or as AS64500, to a router, ROUTER:PORT or a host: `PEER=PLACE`")
	cmd.Flags().BoolVar(&f.converged, "converged", false, "make one update of all the routers' changes for a BGP event")
	return f
}

func (f *mrtFlags) given() bool { return len(f.files) > 0 }

// arguments takes the first argument as the network, and those after --mrt as more files, such as a glob gives.
func (f *mrtFlags) arguments(cmd *cobra.Command, args []string) error {
	own := args
	if f.given() {
		own = args[:min(len(args), max(1, f.positions[0]))]
	}
	if err := arguments("NETWORK")(cmd, own); err != nil {
		return err
	}
	for _, name := range []string{"border", "peer", "converged"} {
		if cmd.Flags().Changed(name) && !f.given() {
			return usageError(cmd, "--"+name+" needs --mrt")
		}
	}
	if cmd.Flags().Changed("border") && len(f.borders) == 0 {
		return usageError(cmd, "--border names no router")
	}
	f.network = args[0]
	end := len(args)
	for i, position := range slices.Backward(f.positions) {
		start := max(1, position)
		f.files, end = slices.Insert(f.files, i+1, args[start:end]...), start
	}
	return nil
}

func (f *mrtFlags) parseBorders(t *network.Topology) (ibgp.Borders, error) {
	b := ibgp.Borders{ByAddress: map[netip.Addr]ibgp.Place{}, ByAS: map[uint32]ibgp.Place{}}
	for _, name := range f.borders {
		router, port, err := findPlace(t, "--border", strings.TrimSpace(name))
		if err != nil {
			return b, err
		}
		if port != network.NoPort || t.Node(router).Host {
			return b, fmt.Errorf("--border: %q is not a device: use --peer for a port or a host", name)
		}
		b.Routers = append(b.Routers, router)
	}
	for i, text := range f.peers {
		peer, where, ok := strings.Cut(text, "=")
		peer = strings.TrimSpace(peer)
		address, addressErr := netip.ParseAddr(peer)
		as, asErr := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(peer), "AS"), 10, 32)
		if !ok || addressErr != nil && asErr != nil {
			return b, fmt.Errorf("--peer %q: write ADDRESS=PLACE or ASNUMBER=PLACE, such as 192.0.2.1=r1 or AS64500=r1:eth2", text)
		}
		place, err := findBorder(t, strings.TrimSpace(where))
		if err != nil {
			return b, err
		}
		if addressErr == nil {
			b.ByAddress[address] = place
		} else {
			b.ByAS[uint32(as)] = place
		}
		if len(b.ByAddress)+len(b.ByAS) <= i {
			return b, fmt.Errorf("--peer: %s is given twice", peer)
		}
	}
	return b, nil
}

// findBorder reads a device, one of its ports, or a host that stands for the port that leads to it.
func findBorder(t *network.Topology, text string) (ibgp.Place, error) {
	node, port, err := findPlace(t, "--peer", text)
	if err != nil || !t.Node(node).Host {
		return ibgp.Place{Router: node, Port: port}, err
	}
	var places []ibgp.Place
	for _, p := range t.Node(node).Ports {
		for _, feeder := range t.Port(p).Feeders {
			if router := t.Port(feeder).Node; !t.Node(router).Host && (port == network.NoPort || port == p) {
				places = append(places, ibgp.Place{Router: router, Port: feeder})
			}
		}
	}
	if len(places) != 1 {
		return ibgp.Place{}, fmt.Errorf("--peer: the host %s has %s to devices: name one as DEVICE:PORT", text, counted(len(places), "link"))
	}
	return places[0], nil
}
