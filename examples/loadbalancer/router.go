package main

import (
	"context"
	"net/netip"

	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The ports of "front", and of a rack.
const (
	toRack1, toRack2   = 5, 6
	toReplica, toFront = 1, 2
)

const (
	routePriority, balancerPriority = 10, 100

	sourceField = testbed.L4DstField + 1
	clientsNet  = "10.0.1.0/24"
)

// program is a part of the basic pipeline of ONOS.
func program() *configv1.P4Info {
	info := testbed.Selector()
	table := info.GetTables()[0]
	table.MatchFields = append(table.MatchFields, &configv1.MatchField{
		Id: sourceField, Name: "hdr.ipv4.src_addr", Bitwidth: 32, Match: &configv1.MatchField_MatchType_{MatchType: configv1.MatchField_TERNARY},
	})
	return info
}

func route(prefix string, port uint64) *p4v1.Entity {
	return testbed.Flow(routePriority, testbed.Call(testbed.OutputAction, port), testbed.To(prefix))
}

// steer returns the update that sends what a client asks of the service out of a port.
func steer(client netip.Addr, port uint64) *p4v1.Update {
	return testbed.Insert(testbed.Flow(balancerPriority, testbed.Call(testbed.OutputAction, port),
		testbed.To(service.String()+"/32"), testbed.Ternary(sourceField, client.AsSlice(), []byte{255, 255, 255, 255})))
}

// installRoutes is an ordinary controller at work. Until the balancer says otherwise, replica2 serves everyone.
func installRoutes(ctx context.Context, switches map[string]*testbed.Client) error {
	vip := service.String() + "/32"
	front := []*p4v1.Update{testbed.Insert(route(vip, toRack2))}
	for i := range clients {
		front = append(front, testbed.Insert(route(address(i).String()+"/32", uint64(i+1))))
	}
	for _, rack := range []string{"rack1", "rack2"} {
		if err := switches[rack].Send(ctx, testbed.Insert(route(vip, toReplica)), testbed.Insert(route(clientsNet, toFront))); err != nil {
			return err
		}
	}
	return switches["front"].Send(ctx, front...)
}

// forgetRoute is a controller's mistake: rack1 is left without a route to the clients.
func forgetRoute(ctx context.Context, switches map[string]*testbed.Client) error {
	return switches["rack1"].Send(ctx, testbed.Delete(route(clientsNet, toFront)))
}
