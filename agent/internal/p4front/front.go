// Package p4front makes P4Runtime clients a source of changes. It stands for one P4Runtime server, hands
// Writes and new pipelines to admission, and relays everything else untouched.
package p4front

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/p4/profile"
	"github.com/interlock-net/interlock/p4/proxy"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Guarded is a device of the server.
type Guarded struct {
	ID      uint64
	Node    network.Node
	Profile *profile.Device
}

// Options are the settings that all fronts of an agent share.
type Options struct {
	Gate    *admission.Gate
	Logger  *slog.Logger
	Timeout time.Duration
	// PassUnguarded lets through a write to a device id that is not guarded.
	PassUnguarded bool
	// Data is the folder for what no device holds.
	Data         string
	Transactions *Transactions
}

// Front stands for one server.
type Front struct {
	*grpc.Server
	options Options
	conn    *p4switch.Conn
	devices map[uint64]*device
}

// New puts the devices of a server under the gate, and connects to it. Start the gate, and then call Serve.
func New(e *config.Endpoint, guarded []Guarded, options Options) (*Front, error) {
	f := &Front{options: options, devices: map[uint64]*device{}}
	for _, g := range guarded {
		d := &device{front: f, Guarded: g}
		d.Device = options.Gate.Guard(g.Node, d.readAndTell)
		d.deferred = NewDeferred(d.Device, options, d.proposeDeferred)
		d.SetEditor(editor{d})
		f.devices[g.ID] = d
	}
	var err error
	f.conn, err = p4switch.Dial(e.Target, e.TargetTLS, func() {
		for _, d := range f.devices {
			d.Doubt("the connection to it was lost")
		}
	}, func() {
		for _, d := range f.devices {
			d.Retry()
		}
	})
	if err != nil {
		return nil, err
	}
	serverOptions := []grpc.ServerOption{grpc.MaxRecvMsgSize(p4switch.MaxMessage), grpc.StreamInterceptor(f.tap)}
	if e.ListenTLS != nil {
		serverOptions = append(serverOptions, grpc.Creds(credentials.NewTLS(e.ListenTLS)))
	}
	f.Server = proxy.NewServer(f.conn, map[string]proxy.Interceptor{
		p4v1.P4Runtime_Write_FullMethodName:                       f.write,
		p4v1.P4Runtime_SetForwardingPipelineConfig_FullMethodName: f.setPipeline,
	}, serverOptions...)
	return f, nil
}

// Close cuts off the server and the clients.
func (f *Front) Close() {
	f.conn.Close()
	f.Stop()
}

// setPipeline never refuses: a new pipeline is a fact.
func (f *Front) setPipeline(ctx context.Context, call *proxy.Call) (response []byte, err error) {
	var request p4v1.SetForwardingPipelineConfigRequest
	if err := proto.Unmarshal(call.Request, &request); err != nil {
		return nil, malformed(err)
	}
	d, action := f.devices[request.GetDeviceId()], request.GetAction()
	if d == nil || action == p4v1.SetForwardingPipelineConfigRequest_VERIFY {
		return call.Forward(ctx, call.Request)
	}
	notMade := d.Reprogram(ctx, func() admission.Effect {
		response, err = call.Forward(ctx, call.Request)
		return effectOf(action, err)
	})
	if notMade != nil {
		return nil, callError(notMade)
	}
	return response, err
}

// effectOf allows for bmv2, on which a RECONCILE_AND_COMMIT that fails can stop halfway, as a VERIFY_AND_SAVE does.
func effectOf(action p4v1.SetForwardingPipelineConfigRequest_Action, err error) admission.Effect {
	saves := action == p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE
	if err == nil {
		wipes := saves || action == p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT
		return admission.Effect{Saved: saves, Committed: !saves, Wiped: wipes}
	}
	unclear := dataplane.AsUnclear(p4switch.Classify(err))
	if unclear == nil || status.Code(err) == codes.FailedPrecondition {
		return admission.Effect{}
	}
	return admission.Effect{
		Saved: saves || action == p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT, Abandoned: unclear.Running,
	}
}

func malformed(err error) error {
	return status.Errorf(codes.InvalidArgument, "interlock: the request cannot be decoded: %v", err)
}

// callError returns the status of a call that failed as a whole.
func callError(err error) error {
	type hasStatus interface {
		error
		GRPCStatus() *status.Status
	}
	switch own, ok := errors.AsType[hasStatus](err); {
	case ok:
		return own
	case errors.Is(err, admission.ErrBusy):
		return status.Errorf(codes.ResourceExhausted, "interlock: %v", err)
	case errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	}
	return status.Errorf(codes.Unavailable, "interlock: %v", err)
}
