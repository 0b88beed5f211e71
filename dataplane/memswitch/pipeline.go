package memswitch

import (
	"cmp"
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
	var carried []*p4v1.Entity
	if action == p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT && d.addressed != nil {
		if carried, err = d.addressed.carryOver(); err != nil {
			return err
		}
	}
	d.addressed = next
	for _, entity := range carried {
		err = cmp.Or(err, next.apply(&p4v1.Update{Type: p4v1.Update_INSERT, Entity: entity}))
	}
	if err != nil {
		// The new pipeline stays saved, and packets go on following the old one.
		return status.Errorf(codes.Unknown, "the old state does not fit the new pipeline: %v", err)
	}
	if action != p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE {
		d.forwarding = next
	}
	return nil
}

// carryOver returns what RECONCILE_AND_COMMIT inserts into the new pipeline. Changed defaults and replication entries
// are not among it. Counters and meters are, and cannot be inserted, so it fails for every program that has them.
func (t *tables) carryOver() (all []*p4v1.Entity, _ error) {
	for _, filter := range []*p4v1.Entity{
		entry.Member(&p4v1.ActionProfileMember{}), entry.Group(&p4v1.ActionProfileGroup{}), entry.Table(&p4v1.TableEntry{}),
		{Entity: &p4v1.Entity_MeterEntry{}}, {Entity: &p4v1.Entity_CounterEntry{}},
	} {
		found, err := t.read(filter)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	return all, nil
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
