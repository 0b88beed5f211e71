// Package p4router serves P4Runtime for a Linux router, so that a controller can treat it as a switch with one fixed pipeline.
package p4router

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// entitiesPerMessage keeps the answers to a Read well below the 4 MiB that clients take by default.
const entitiesPerMessage = 256

type router struct {
	p4v1.UnimplementedP4RuntimeServer
	device       *linuxdev.Device
	id           uint64
	interfaces   map[uint32]string
	numbers      map[string]uint32
	election     election
	cookie       atomic.Pointer[p4v1.ForwardingPipelineConfig_Cookie]
	deferred     *p4front.Deferred
	transactions *p4front.Transactions
}

// NewServer returns the server of one device. Interfaces holds the interface of each port number. Security may be nil.
// The gate must have started.
func NewServer(ctx context.Context, device *linuxdev.Device, id uint64, interfaces map[uint32]string, security *tls.Config, shared p4front.Options) (*grpc.Server, error) {
	r := &router{device: device, id: id, interfaces: maps.Clone(interfaces), numbers: map[string]uint32{}}
	for number, name := range interfaces {
		r.numbers[name] = number
	}
	r.deferred, r.transactions = p4front.NewDeferred(device.Device, shared, r.proposeDeferred), shared.Transactions
	if err := r.deferred.Resume(ctx); err != nil {
		return nil, err
	}
	options := []grpc.ServerOption{grpc.MaxRecvMsgSize(p4switch.MaxMessage), grpc.WaitForHandlers(true)}
	if security != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(security)))
	}
	server := grpc.NewServer(options...)
	p4v1.RegisterP4RuntimeServer(server, r)
	return server, nil
}

func (r *router) checkID(id uint64) error {
	if id != r.id {
		return status.Errorf(codes.NotFound, "this is device %d, not %d", r.id, id)
	}
	return nil
}

func (*router) Capabilities(context.Context, *p4v1.CapabilitiesRequest) (*p4v1.CapabilitiesResponse, error) {
	return &p4v1.CapabilitiesResponse{P4RuntimeApiVersion: "1.4.0"}, nil
}

func (r *router) GetForwardingPipelineConfig(_ context.Context, request *p4v1.GetForwardingPipelineConfigRequest) (*p4v1.GetForwardingPipelineConfigResponse, error) {
	if err := r.checkID(request.GetDeviceId()); err != nil {
		return nil, err
	}
	config := &p4v1.ForwardingPipelineConfig{Cookie: r.cookie.Load()}
	switch request.GetResponseType() {
	case p4v1.GetForwardingPipelineConfigRequest_ALL, p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE:
		config.P4Info = routerp4.Program().Info()
	default:
	}
	return &p4v1.GetForwardingPipelineConfigResponse{Config: config}, nil
}

// SetForwardingPipelineConfig takes only the pipeline that the router has, for controllers that begin by pushing one.
func (r *router) SetForwardingPipelineConfig(ctx context.Context, request *p4v1.SetForwardingPipelineConfigRequest) (*p4v1.SetForwardingPipelineConfigResponse, error) {
	if err := r.mayWrite(request); err != nil {
		return nil, err
	}
	action, response := request.GetAction(), &p4v1.SetForwardingPipelineConfigResponse{}
	switch {
	case action == p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE || action == p4v1.SetForwardingPipelineConfigRequest_COMMIT:
		return nil, status.Error(codes.Unimplemented, "a Linux router cannot keep a second set of routes for a later commit")
	case !isOurs(request.GetConfig().GetP4Info()):
		return nil, status.Error(codes.InvalidArgument, "a Linux router runs only its own pipeline, which GetForwardingPipelineConfig returns")
	case action == p4v1.SetForwardingPipelineConfigRequest_VERIFY:
		return response, nil
	case action == p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT:
		if err := r.clear(ctx); err != nil {
			return nil, p4front.CallError(err)
		}
	case action != p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT:
		return nil, status.Error(codes.InvalidArgument, "the request has no action")
	}
	r.cookie.Store(request.GetConfig().GetCookie())
	return response, nil
}

func isOurs(info *configv1.P4Info) bool {
	core := func(i *configv1.P4Info) proto.Message {
		return &configv1.P4Info{Tables: i.GetTables(), Actions: i.GetActions()}
	}
	return proto.Equal(core(info), core(routerp4.Program().Info()))
}

// clear removes our routes. A new pipeline is a fact, so that is never refused.
func (r *router) clear(ctx context.Context) error {
	if err := r.device.WipeDeferred(ctx); err != nil {
		return err
	}
	routes := r.device.Routes()
	if len(routes) == 0 {
		return nil
	}
	results, err := r.device.Offer(ctx, admission.Proposal{Target: r.device, Translate: func() []admission.Update {
		updates := make([]admission.Update, len(routes))
		for i, route := range routes {
			updates[i] = r.device.Delete(route.Prefix)
		}
		return updates
	}}, admission.Terms{Force: true})
	if i := slices.IndexFunc(results, func(err error) bool { return err != nil && !errors.Is(err, linuxdev.ErrMissing) }); i >= 0 {
		return results[i]
	}
	return err
}

func (r *router) Read(request *p4v1.ReadRequest, out grpc.ServerStreamingServer[p4v1.ReadResponse]) error {
	if err := r.checkID(request.GetDeviceId()); err != nil {
		return err
	}
	for _, filter := range request.GetEntities() {
		found, err := r.find(filter)
		if err != nil {
			return err
		}
		for entities := range slices.Chunk(found, entitiesPerMessage) {
			if err := out.Send(&p4v1.ReadResponse{Entities: entities}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *router) find(filter *p4v1.Entity) (found []*p4v1.Entity, _ error) {
	e := filter.GetTableEntry()
	tables := []uint32{routerp4.IPv4Table, routerp4.IPv6Table}
	switch id := e.GetTableId(); {
	case filter.GetEntity() == nil:
		return nil, status.Error(codes.InvalidArgument, "the entity to read is empty")
	case e == nil:
		return nil, nil // there is none of any other kind
	case slices.Contains(tables, id):
		tables = []uint32{id}
	case id != 0:
		return nil, status.Errorf(codes.NotFound, "there is no table %d", id)
	}
	var routes []linuxfib.Route
	deferred := r.deferred.Updates()
	switch {
	case e.GetIsDefaultAction():
		for _, table := range tables {
			found = append(found, routerp4.Default(table))
		}
	case len(e.GetMatch()) > 0:
		key, err := routerp4.Program().TableKey(e)
		if err != nil {
			return nil, err
		}
		if route, ok := r.device.Route(routerp4.Prefix(key)); ok {
			routes = append(routes, route)
		}
		routes = slices.DeleteFunc(r.amended(routes, deferred), func(route linuxfib.Route) bool { return route.Prefix != routerp4.Prefix(key) })
	default:
		routes = r.amended(r.device.Routes(), deferred)
		slices.SortFunc(routes, func(a, b linuxfib.Route) int { return a.Prefix.Compare(b.Prefix) })
	}
	for _, route := range routes {
		if slices.Contains(tables, routerp4.TableOf(route.Prefix)) {
			found = append(found, r.entity(route))
		}
	}
	return found, nil
}

// entity shows port 0 for an interface that has no number, which only a route that was taken over can have.
func (r *router) entity(route linuxfib.Route) *p4v1.Entity {
	hops := make([]routerp4.Hop, len(route.NextHops))
	for i, h := range route.NextHops {
		hops[i] = routerp4.Hop{Port: r.numbers[h.Interface], Gateway: h.Gateway, Weight: int32(h.Weight)}
	}
	return routerp4.Entry(route.Prefix, hops...)
}
