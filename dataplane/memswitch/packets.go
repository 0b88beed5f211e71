package memswitch

import (
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// maxOutbox bounds what waits for a primary that does not read its stream.
const maxOutbox = 1 << 16

// PacketIn sends a packet to the primary. It fails if there is none, or if it has fallen far behind.
func (s *Switch) PacketIn(packet *p4v1.PacketIn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tellPrimary(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Packet{Packet: packet}})
}

// Digest sends the next list of a digest to the primary. It fails unless a client has enabled that digest.
func (s *Switch) Digest(id uint32, data ...*p4v1.P4Data) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.device.addressed
	if t == nil {
		return errNoPipeline
	}
	d, enabled := t.digests[id]
	if !enabled {
		return errors.New("memswitch: the digest is not enabled")
	}
	d.lists++
	t.digests[id] = d
	list := &p4v1.DigestList{DigestId: id, ListId: d.lists, Data: data, Timestamp: time.Now().UnixNano()}
	return s.tellPrimary(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Digest{Digest: list}})
}

// Expire tells the primary that every entry with an idle timeout has timed out. The entries stay installed.
func (s *Switch) Expire() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.device.addressed == nil {
		return errNoPipeline
	}
	notice := &p4v1.IdleTimeoutNotification{Timestamp: time.Now().UnixNano()}
	for _, entity := range s.device.addressed.list(func(k entry.Key) bool { return k.Kind == entry.KindTable }) {
		if e := entity.GetTableEntry(); e.GetIdleTimeoutNs() > 0 {
			idle := keyPart(e)
			idle.IdleTimeoutNs, idle.ControllerMetadata, idle.Metadata = e.GetIdleTimeoutNs(), e.GetControllerMetadata(), e.GetMetadata()
			notice.TableEntry = append(notice.TableEntry, idle)
		}
	}
	if len(notice.TableEntry) == 0 {
		return errors.New("memswitch: no entry has an idle timeout")
	}
	return s.tellPrimary(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_IdleTimeoutNotification{IdleTimeoutNotification: notice}})
}

func (s *Switch) tellPrimary(message *p4v1.StreamMessageResponse) error {
	if s.process == nil {
		return errors.New("memswitch: the switch is closed")
	}
	switch primary := s.process.primary(s.options.DeviceID); {
	case primary == nil:
		return errors.New("memswitch: there is no primary")
	case len(primary.outbox) >= maxOutbox:
		return errors.New("memswitch: the primary does not read its stream")
	default:
		primary.post(message)
		return nil
	}
}

func (p *process) packetOut(from *stream, packet *p4v1.PacketOut) {
	if p.device.addressed == nil {
		return
	}
	if knowsMetadata(p.device.addressed.program.Info(), packet) {
		note(p.Switch, &p.log.packetOuts, packet)
		return
	}
	level := p.errorReporting()
	if level == reportNothing {
		return
	}
	if level != reportDetails {
		packet = nil
	}
	from.post(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Error{Error: &p4v1.StreamError{
		CanonicalCode: int32(codes.InvalidArgument),
		Message:       "the packet has metadata that the P4Info lacks",
		Details:       &p4v1.StreamError_PacketOut{PacketOut: &p4v1.PacketOutError{PacketOut: packet}},
	}}})
}

func knowsMetadata(info *configv1.P4Info, packet *p4v1.PacketOut) bool {
	var declared []*configv1.ControllerPacketMetadata_Metadata
	for _, header := range info.GetControllerPacketMetadata() {
		if header.GetPreamble().GetName() == "packet_out" {
			declared = header.GetMetadata()
		}
	}
	for _, given := range packet.GetMetadata() {
		if !slices.ContainsFunc(declared, func(m *configv1.ControllerPacketMetadata_Metadata) bool { return m.GetId() == given.GetMetadataId() }) {
			return false
		}
	}
	return true
}
