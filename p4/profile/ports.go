package profile

import (
	"fmt"
	"math"
	"math/big"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// maxUnlinked limits the ports that entries may add to a device. Further ones share a name.
const maxUnlinked = 1024

// portID is a port as the program knows it: a number in decimal, or a string.
type portID string

// ports translates between the program's ports and the topology's.
type ports struct {
	named bool
	// sinks are the ports at which a packet leaves the data plane.
	sinks map[portID]bool
	byID  map[portID]network.Port
	// declared lists the ports that the topology had at first. No packet can come in on another.
	declared []declaredPort
}

type declaredPort struct {
	port   network.Port
	id     portID
	number uint64
}

func (d *Device) numberPorts(doc portsDoc, numbers map[string]uint32) error {
	d.ports = ports{named: doc.Named, sinks: map[portID]bool{}, byID: map[portID]network.Port{}}
	for _, sink := range []*yamlfile.Node{doc.CPU, doc.Drop} {
		if sink == nil {
			continue
		}
		id, err := d.ports.read(sink)
		if err != nil {
			return err
		}
		d.ports.sinks[id] = true
	}
	for name := range numbers {
		if _, ok := d.topology.FindPort(d.node, name); !ok {
			return fmt.Errorf("%s has no port %q in the network", d.topology.Node(d.node).Name, name)
		}
	}
	for _, port := range d.topology.Node(d.node).Ports {
		name := d.topology.Port(port).Name
		declared := declaredPort{port: port, id: portID(name)}
		number, err := strconv.ParseUint(name, 10, 32)
		if given, ok := numbers[name]; ok {
			declared.id, declared.number = numbered(uint64(given)), uint64(given)
		} else if !doc.Named {
			if err != nil {
				return fmt.Errorf(`port %s is not named by its P4 port number: give the number under "ports"`, d.topology.PortName(port))
			}
			declared.id, declared.number = numbered(number), number
		}
		if _, taken := d.ports.byID[declared.id]; taken || d.ports.sinks[declared.id] {
			return fmt.Errorf("port %s is P4 port %s, which is also another port, the CPU port or the drop port",
				d.topology.PortName(port), declared.id)
		}
		d.ports.byID[declared.id] = port
		d.ports.declared = append(d.ports.declared, declared)
	}
	return nil
}

func numbered(n uint64) portID { return portID(strconv.FormatUint(n, 10)) }

// read returns a port that is written in the profile.
func (p *ports) read(n *yamlfile.Node) (portID, error) {
	if p.named {
		name, err := n.Text()
		return portID(name), err
	}
	number, err := n.Uint(math.MaxUint32)
	return numbered(number), err
}

// decode returns a port that is written in an entity.
func (p *ports) decode(value []byte) portID {
	if p.named {
		return portID(value)
	}
	if len(value) > 8 {
		return portID(new(big.Int).SetBytes(value).String())
	}
	var n uint64
	for _, b := range value {
		n = n<<8 | uint64(b)
	}
	return numbered(n)
}

// output returns the action that sends a packet to a port. One that the topology lacks is added, without a link.
func (d *Device) output(id portID) network.Action {
	if d.ports.sinks[id] {
		return network.Action{Verb: network.Drop}
	}
	port, ok := d.ports.byID[id]
	if ok {
		return network.Action{Verb: network.Output, Port: port}
	}
	const maxName = 64
	if len(d.ports.byID) >= len(d.ports.declared)+maxUnlinked || len(id) > maxName {
		return network.Action{Verb: network.Output, Port: d.unlinked("other")}
	}
	quoted := strconv.Quote(string(id))
	d.ports.byID[id] = d.unlinked(quoted[1 : len(quoted)-1])
	return d.output(id)
}

// unlinked returns a port of about that name that is not a declared one.
func (d *Device) unlinked(name string) network.Port {
	for {
		if port := d.topology.AddPort(d.node, name); !d.ports.isDeclared(port) {
			return port
		}
		name += "'"
	}
}

// isDeclared relies on ports being numbered as they are added.
func (p *ports) isDeclared(port network.Port) bool {
	return port != network.NoPort && len(p.declared) > 0 && port <= p.declared[len(p.declared)-1].port
}
