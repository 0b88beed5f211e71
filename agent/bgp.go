package agent

import (
	"context"

	"github.com/interlock-net/interlock/agent/internal/bgpfront"
	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/bgp"
	"github.com/interlock-net/interlock/bgp/gobgp"
	"github.com/interlock-net/interlock/engine/network"
)

// bgpRouter is a device whose routes come from BGP.
type bgpRouter struct {
	*config.BGP
	fib *bgpfront.FIB
	// p4 is nil unless the device is a P4 switch.
	p4 *p4front.Router
}

// guardBGP needs the devices to be under the gate, and the gate not to have started.
func (a *Agent) guardBGP(c *config.Config, t *network.Topology) (err error) {
	for _, b := range c.BGP {
		r := bgpRouter{BGP: b}
		node, _ := t.FindNode(b.Device) // loadNetwork has found it
		for i := 0; i < len(a.fronts) && r.p4 == nil; i++ {
			if r.p4, err = a.fronts[i].Router(t, node, b.NextHops); err != nil {
				return err
			}
		}
		var router bgpfront.Router = r.p4
		if r.p4 == nil {
			router = bgpfront.Linux{Device: a.linux[b.Device].Device}
		}
		r.fib = bgpfront.New(router, bgpfront.Options{Gate: a.gate, MaxHold: b.MaxHold, PassUndecided: b.PassUndecided})
		a.bgp = append(a.bgp, r)
	}
	return nil
}

// serveBGP needs the gate to have started. Running ends with the agent.
func (a *Agent) serveBGP(running context.Context) error {
	for _, r := range a.bgp {
		if err := a.feed(running, r); err != nil {
			return r.Pos.Wrap(err)
		}
		if r.ElectionID != 0 {
			a.workers.Go(func() { r.p4.Bid(running, r.ElectionID) })
		}
	}
	return nil
}

func (a *Agent) feed(running context.Context, r bgpRouter) error {
	logger, api, stop := a.logger.With("device", r.Device), r.API, func() {}
	if r.File != "" {
		left, _ := r.fib.Read(running) // a device that cannot be read is not known to be forwarding
		daemon, err := gobgp.Embed(running, r.File, r.API, len(left.Own) > 0, logger)
		if err != nil {
			return err
		}
		api, stop = daemon.API(), func() { _ = daemon.Close() } // at worst a socket is left in the temporary folder
	}
	speaker, err := gobgp.Attach(api, r.TLS, logger)
	if err != nil {
		stop()
		return err
	}
	// The guard ends before an embedded daemon, which would have it withdraw every route.
	a.workers.Go(func() {
		bgp.Run(running, speaker, r.fib, bgp.Options{MaxHold: r.MaxHold, StaleAfter: r.StaleAfter, Logger: logger})
		_ = speaker.Close() // it fails only if it is closed
		stop()
	})
	return nil
}
