// Package memswitch is a P4Runtime switch that keeps its tables in memory and forwards no packets. It is served over
// real gRPC, for tests and demonstrations.
//
// It answers with the codes and the data of bmv2's simple_switch_grpc, in its own words. That includes bmv2's
// departures from the standard, and the request sequences that kill bmv2 stop this switch too.
package memswitch

import (
	"cmp"
	"fmt"
	"net"
	"sync"

	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const maxMessageSize = 256 << 20

// Options describe a switch. The zero value is device 1 with no pipeline, on a free loopback port.
type Options struct {
	Address  string
	DeviceID uint64
	// P4Info, if set, is the pipeline that the switch has whenever it starts afresh.
	P4Info *configv1.P4Info
	// Initial stands for what a compiled program holds and its P4Info does not say: default actions and constant
	// entries. Each is installed with every pipeline that has its table. A default that neither gives is NoAction.
	Initial []*p4v1.TableEntry
	// RequireJSON makes a device config that is not JSON fail, and wedge the switch as it does bmv2.
	RequireJSON bool
	// Atomic makes the switch honour ROLLBACK_ON_ERROR and DATAPLANE_ATOMIC, which bmv2 refuses.
	Atomic bool
	// NoHistory keeps memory flat: History, Received and PacketOuts stay empty.
	NoHistory bool
}

// Switch is a running switch. Its methods may be called from any goroutine. Messages that are passed to it or
// returned by it are shared and must not be changed.
type Switch struct {
	options Options
	address string

	mu      sync.Mutex // guards everything below, and all that it refers to
	process *process   // nil while stopped
	crashed bool
	device  device
	hooks   hooks
	log     log
}

// process is one run of the server. Streams and settings end with it.
type process struct {
	p4v1.UnimplementedP4RuntimeServer
	*Switch
	server       *grpc.Server
	listener     net.Listener
	streams      map[uint64][]*stream // by device id, the primary first
	serverConfig []byte
}

// Start starts a switch, which the caller must Close.
func Start(options Options) (*Switch, error) {
	options.DeviceID = cmp.Or(options.DeviceID, 1)
	s := &Switch{options: options}
	if err := s.powerOn(); err != nil {
		return nil, err
	}
	if err := s.serve(cmp.Or(options.Address, "127.0.0.1:0")); err != nil {
		return nil, err
	}
	s.address = s.process.listener.Addr().String()
	return s, nil
}

// Addr returns the host and port to dial. It stays the same across restarts.
func (s *Switch) Addr() string { return s.address }

// Close cuts every connection and stops listening. Restart can bring the switch back.
func (s *Switch) Close() {
	s.mu.Lock()
	p := s.process
	s.process = nil
	s.mu.Unlock()
	if p != nil {
		p.server.Stop()
		_ = p.listener.Close() // the server may not have taken it over yet
	}
}

// Memory says what a switch still knows after a restart.
type Memory bool

// The two kinds of restart.
const (
	LoseState Memory = false // the process died: the pipeline and all entries are gone
	KeepState Memory = true  // only the connections were lost
)

// Restart closes the switch, if it is running, and starts it again at the same address. Hooks and history remain.
func (s *Switch) Restart(memory Memory) error {
	s.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crashed = false
	if memory == LoseState {
		if err := s.powerOn(); err != nil {
			return err
		}
	}
	return s.serve(s.address)
}

// Crashed reports whether the switch has stopped because it was sent something that kills bmv2.
func (s *Switch) Crashed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.crashed
}

func (s *Switch) powerOn() error {
	s.device = device{configured: map[uint64]bool{}}
	if s.options.P4Info == nil {
		return nil
	}
	t, err := newTables(&p4v1.ForwardingPipelineConfig{P4Info: s.options.P4Info}, s.options.Initial)
	if err != nil {
		return fmt.Errorf("memswitch: %w", err)
	}
	s.device.addressed, s.device.forwarding = t, t
	s.device.configured[s.options.DeviceID] = true
	return nil
}

func (s *Switch) serve(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("memswitch: %w", err)
	}
	p := &process{Switch: s, listener: listener, streams: map[uint64][]*stream{}}
	p.server = grpc.NewServer(grpc.MaxRecvMsgSize(maxMessageSize), grpc.UnknownServiceHandler(p.otherService))
	p4v1.RegisterP4RuntimeServer(p.server, p)
	s.process = p
	go func() { _ = p.server.Serve(listener) }()
	return nil
}

// crash ends the process without a word to anyone. The caller holds the lock.
func (p *process) crash() {
	if p.process == p {
		p.crashed = true
		clear(p.streams)
		go p.server.Stop()
	}
}
