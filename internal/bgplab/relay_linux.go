package bgplab

import (
	"context"
	"io"
	"net"
	"sync"
)

// Relay stands between a node's GoBGP and the agent, to make the node slow: BGP goes on, but its table lags behind.
type Relay struct {
	listener net.Listener
	frozen   sync.RWMutex
	workers  sync.WaitGroup
}

// AgentAPI returns the address at which the agent is to reach the node's GoBGP.
func (node *Node) AgentAPI() string {
	if node.relay != nil {
		return "unix://" + node.relay.listener.Addr().String()
	}
	return node.API()
}

// Slow puts a relay at [Node.AgentAPI].
func (node *Node) Slow() *Relay {
	r, n := new(Relay), node.network
	if n.err == nil {
		r.listener, n.err = new(net.ListenConfig).Listen(context.Background(), "unix", node.file(".slow"))
	}
	if n.err != nil {
		return r
	}
	node.relay = r
	r.workers.Go(func() {
		for {
			agent, err := r.listener.Accept()
			if err != nil {
				return
			}
			r.workers.Go(func() { r.serve(agent, node.file(".sock")) })
		}
	})
	return r
}

// serve ends when either side does, however that came about.
func (r *Relay) serve(agent net.Conn, socket string) {
	defer func() { _ = agent.Close() }()
	daemon, err := new(net.Dialer).DialContext(context.Background(), "unix", socket)
	if err != nil {
		return
	}
	r.workers.Go(func() {
		_, _ = io.Copy(daemon, agent)
		_ = daemon.Close()
	})
	_, _ = io.Copy(thawed{agent, &r.frozen}, daemon)
}

type thawed struct {
	io.Writer
	frozen *sync.RWMutex
}

func (t thawed) Write(data []byte) (int, error) {
	t.frozen.RLock()
	defer t.frozen.RUnlock()
	return t.Writer.Write(data)
}

// Freeze keeps what GoBGP says from the agent until thaw is called, which must be before the network is closed.
func (r *Relay) Freeze() (thaw func()) {
	r.frozen.Lock()
	return sync.OnceFunc(r.frozen.Unlock)
}

func (r *Relay) close() {
	_ = r.listener.Close() // it fails only if it is closed
	r.workers.Wait()
}
