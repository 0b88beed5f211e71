package memswitch

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// device is what outlasts a lost connection.
type device struct {
	// Reads and Writes go to addressed. It differs from forwarding between VERIFY_AND_SAVE and COMMIT.
	addressed, forwarding *tables
	// configured has the device ids for which a pipeline was ever offered, with success or not.
	configured map[uint64]bool
	// wedged is set for good by a device config that failed to load.
	wedged bool
}

func (p *process) SetForwardingPipelineConfig(_ context.Context, request *p4v1.SetForwardingPipelineConfigRequest) (*p4v1.SetForwardingPipelineConfigResponse, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.mayWrite(request.GetDeviceId(), request.GetElectionId()) {
		return nil, errNotPrimary
	}
	p.device.configured[request.GetDeviceId()] = true
	return &p4v1.SetForwardingPipelineConfigResponse{}, p.setPipeline(request)
}

func (s *Switch) setPipeline(request *p4v1.SetForwardingPipelineConfigRequest) error {
	d, action, config := &s.device, request.GetAction(), request.GetConfig()
	ours, saved := request.GetDeviceId() == s.options.DeviceID, d.addressed != d.forwarding
	switch action {
	case p4v1.SetForwardingPipelineConfigRequest_UNSPECIFIED:
		return status.Error(codes.InvalidArgument, "the request has no action")
	case p4v1.SetForwardingPipelineConfigRequest_COMMIT:
		if !ours || !saved {
			return status.Error(codes.Unknown, "no pipeline has been saved")
		}
		d.forwarding = d.addressed
		return nil
	}
	next, err := newTables(config, s.options.Initial)
	switch {
	case err != nil:
		return status.Errorf(codes.Unknown, "the P4Info cannot be loaded: %v", err)
	case action == p4v1.SetForwardingPipelineConfigRequest_VERIFY:
		return nil
	case !ours:
		return status.Errorf(codes.Unknown, "there is no device %d", request.GetDeviceId())
	case saved || d.wedged:
		return status.Error(codes.Unknown, "another change of pipeline is under way")
	case s.options.RequireJSON && !json.Valid(config.GetP4DeviceConfig()):
		d.wedged = true
		return status.Error(codes.Unknown, "the device config is not JSON")
	}
	previous := d.addressed
	d.addressed = next
	if action == p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT && previous != nil {
		if err := next.takeOver(previous); err != nil {
			return status.Errorf(codes.Unknown, "the entries do not fit the new pipeline: %v", err)
		}
	}
	if action != p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE {
		d.forwarding = next
	}
	return nil
}

// takeOver copies members, groups and table entries. Changed defaults and replication entries are lost.
func (t *tables) takeOver(previous *tables) error {
	for _, kind := range []entry.Kind{entry.KindMember, entry.KindGroup, entry.KindTable} {
		for _, e := range previous.list(func(k entry.Key) bool { return k.Kind == kind && !previous.isConst(k) }) {
			if err := t.apply(&p4v1.Update{Type: p4v1.Update_INSERT, Entity: e}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *process) GetForwardingPipelineConfig(_ context.Context, request *p4v1.GetForwardingPipelineConfigRequest) (*p4v1.GetForwardingPipelineConfigResponse, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.device.configured[request.GetDeviceId()] {
		return nil, errNoPipeline
	}
	var held *p4v1.ForwardingPipelineConfig
	if request.GetDeviceId() == p.options.DeviceID && p.device.addressed != nil {
		held = p.device.addressed.config
	}
	config := &p4v1.ForwardingPipelineConfig{Cookie: held.GetCookie()}
	switch request.GetResponseType() {
	case p4v1.GetForwardingPipelineConfigRequest_ALL:
		config.P4Info, config.P4DeviceConfig = held.GetP4Info(), held.GetP4DeviceConfig()
	case p4v1.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE:
		config.P4Info = held.GetP4Info()
	case p4v1.GetForwardingPipelineConfigRequest_DEVICE_CONFIG_AND_COOKIE:
		config.P4DeviceConfig = held.GetP4DeviceConfig()
	case p4v1.GetForwardingPipelineConfigRequest_COOKIE_ONLY:
	default:
		return nil, status.Error(codes.InvalidArgument, "unknown response type")
	}
	return &p4v1.GetForwardingPipelineConfigResponse{Config: config}, nil
}
