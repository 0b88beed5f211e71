// Command loadbalancer shows both ways of using the agent at once, on in-memory switches. A routing controller that
// knows nothing of the agent has its writes checked and repaired as they pass. A load balancer asks the API's Check
// about each client, and follows the repair that it is given.
//
//	go run ./examples/loadbalancer
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

var (
	//go:embed network.yaml
	wiring string
	//go:embed policy.yaml
	policies string

	service = netip.MustParseAddr("10.0.9.9")
	// clients are on the ports of "front", from 1.
	clients = []string{"alice", "bob", "guest", "carol"}
)

func address(client int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 1, byte(client + 1)}) }

func main() {
	ctx := context.Background()
	bed, err := start(ctx)
	if err == nil {
		err = run(ctx, bed, os.Stdout)
		bed.Close()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// start starts the switches, and an agent before them that serves its API.
func start(ctx context.Context) (*testbed.Bed, error) {
	return testbed.Start(ctx, testbed.Options{
		Network: wiring, Policy: policies, Profile: "onos-basic", Settings: "api: 0", Switch: memswitch.Options{P4Info: program()},
	})
}

func run(ctx context.Context, bed *testbed.Bed, out io.Writer) (err error) {
	if err := installRoutes(ctx, bed.Clients); err != nil {
		return err
	}
	fmt.Fprintln(out, "router: installed the routes")

	conn, err := grpc.NewClient(bed.Agent.APIAddress(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, conn.Close()) }()
	// Both applications run on one controller, so they share its sessions with the switches.
	b := &balancer{
		agent: apiv1.NewAgentClient(conn), write: bed.Clients["front"].Send,
		replicas: []replica{{"replica1", "rack1", toRack1}, {"replica2", "rack2", toRack2}},
	}
	for i, name := range clients {
		chosen, why, err := b.assign(ctx, address(i))
		if err != nil {
			return err
		}
		if why != "" {
			fmt.Fprintf(out, "balancer: the agent objects: %s\n", why)
		}
		fmt.Fprintf(out, "balancer: %s goes to %s\n", name, chosen.name)
	}

	if err := forgetRoute(ctx, bed.Clients); err != nil {
		return err
	}
	read, err := bed.Clients["rack1"].Fetch(ctx, entry.Table(&p4v1.TableEntry{}))
	fmt.Fprintf(out, "router: deleted the route from rack1 to the clients, and reads %d entry there\n", len(read))
	fmt.Fprintf(out, "rack1 holds %d more, with which the agent keeps the answers flowing\n", len(bed.Switches["rack1"].Installed())-len(read))
	return err
}
