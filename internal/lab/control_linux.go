package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// AgentDevices returns the key "devices" of an agent that guards the whole lab. Keys returns the rest of a device's
// configuration, such as "listen: 0".
func (l *Lab) AgentDevices(keys func(*Node) string) string {
	var text strings.Builder
	text.WriteString("devices:\n")
	for _, n := range l.Nodes {
		if n.Host {
			continue
		}
		var interfaces, numbers []string
		for _, e := range n.Ends {
			interfaces, numbers = append(interfaces, fmt.Sprintf("%q: %q", e.Port, e.Interface)), append(numbers, fmt.Sprintf("%q: %d", e.Port, e.Number))
		}
		target := "linux"
		if l.options.BMv2 {
			target = n.target + "\n    profile: basic"
		}
		fmt.Fprintf(&text, "  %q:\n    target: %s\n    netns: %s\n    interfaces: {%s}\n    ports: {%s}\n    %s\n",
			n.Name, target, n.Path(), strings.Join(interfaces, ", "), strings.Join(numbers, ", "), strings.ReplaceAll(keys(n), "\n", "\n    "))
	}
	return text.String()
}

// AnyPort has a device served on a free port.
func AnyPort(*Node) string { return "listen: 0" }

// connect returns a primary client, whose stream lives as long as ctx.
func connect(ctx context.Context, address string, election uint64) (*testbed.Client, error) {
	client, err := testbed.Dial(address)
	if err != nil {
		return nil, err
	}
	answer, err := client.Arbitrate(ctx, testbed.Bid(election))
	if err == nil && answer.GetStatus().GetCode() != 0 {
		err = errors.New("another controller is the primary")
	}
	if err != nil {
		return nil, errors.Join(err, client.Conn.Close())
	}
	return client, nil
}

// Controller is an ordinary P4Runtime controller of every device. It knows nothing of policies.
type Controller struct {
	lab     *Lab
	clients map[string]*testbed.Client
}

// Control connects a controller through an agent. It lasts until ctx ends or the lab is closed.
func (l *Lab) Control(ctx context.Context, a *agent.Agent) (*Controller, error) {
	c := &Controller{lab: l, clients: map[string]*testbed.Client{}}
	for _, n := range l.Nodes {
		if n.Host {
			continue
		}
		client, err := connect(ctx, a.Address(n.Name), 1)
		if err != nil {
			return nil, fmt.Errorf("controlling %s: %w", n.Name, err)
		}
		c.clients[n.Name] = client
		l.onClose(func() { _ = client.Conn.Close() }) // it fails only if it is closed already
	}
	return c, nil
}

// Step is one write: a device is to send a prefix to a neighbour, or with [p4v1.Update_DELETE] to forget it.
type Step struct {
	Kind         p4v1.Update_Type
	Device, Next string
	Prefix       netip.Prefix
}

func (s Step) String() string {
	if s.Kind == p4v1.Update_DELETE {
		return fmt.Sprintf("%s: delete %v", s.Device, s.Prefix)
	}
	return fmt.Sprintf("%s: %v to %s", s.Device, s.Prefix, s.Next)
}

// Write returns when the step has been answered.
func (c *Controller) Write(ctx context.Context, s Step) error {
	var out *End
	entity := routerp4.Entry(s.Prefix)
	if s.Kind != p4v1.Update_DELETE {
		out = c.lab.Node(s.Device).Toward(s.Next)
		entity = routerp4.Entry(s.Prefix, routerp4.Hop{Port: out.Number})
	}
	if c.lab.options.BMv2 {
		entity = switchEntry(s.Prefix, out)
	}
	err := c.clients[s.Device].Send(ctx, &p4v1.Update{Type: s.Kind, Entity: entity})
	if slots, listed := entry.Slots(err, 1); listed && entry.Failed(slots[0]) {
		err = errors.New(slots[0].GetMessage())
	}
	if err != nil {
		return fmt.Errorf("%v: %w", s, err)
	}
	return nil
}
