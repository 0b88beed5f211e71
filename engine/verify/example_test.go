package verify_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Two switches are asked to send a prefix to each other. The first route is admitted, and the second refused.
func Example() {
	topology := network.NewTopology()
	var ports []network.Port
	for _, name := range []string{"s1", "s2"} {
		device, err := topology.AddDevice(name)
		if err != nil {
			log.Fatal(err)
		}
		ports = append(ports, topology.AddPort(device, "1"))
	}
	topology.Link(ports[0], ports[1])

	v := verify.New(topology)
	if err := v.SetPolicies([]policy.Policy{{Name: "no-loops", Kind: policy.LoopFree}}); err != nil {
		log.Fatal(err)
	}
	for _, port := range ports {
		route := network.Rule{
			Table:  topology.Node(topology.Port(port).Node).Tables[0],
			Match:  packet.Match{Dst: netip.MustParsePrefix("10.9.0.0/24")},
			Action: network.Forward(port),
		}
		if err := v.Apply(network.Change{Op: network.Insert, Rule: route}); err != nil {
			log.Fatal(err)
		}
		report := v.Check()
		fmt.Println(topology.PortName(port), report.Verdict())
		for _, finding := range report.Violations {
			fmt.Println(v.Summary(finding), finding.Destinations)
		}
		if report.Verdict() == verify.Holds {
			v.Commit()
		} else {
			v.Undo()
		}
	}
	fmt.Println(v.Stats().Rules, "rule")
	// Output:
	// s1:1 holds
	// s2:1 violated
	// policy no-loops is violated (loop): packet ip.dst=10.9.0.0 goes s1 -> s2 -> s1: it returns to s1 [10.9.0.0/24]
	// 1 rule
}
