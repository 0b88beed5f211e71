package config

import (
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// namedNamespaces is where `ip netns` keeps its namespaces.
const namedNamespaces = "/run/netns/"

// Place says where the ports of a device are on this machine.
type Place struct {
	Pos textfile.Pos
	// Namespace is the path of a network namespace, or empty for the agent's own.
	Namespace string
	// Interfaces holds the interfaces that were given, by port, and PortPos where each was.
	Interfaces map[string]string
	PortPos    map[string]textfile.Pos
	// Linux is set if the kernel forwards, and not a switch that reads the interfaces.
	Linux bool
}

// Interface returns the interface of a port. Unless one was given, that is the port's name, or ethN for a number N.
func (p Place) Interface(port string) string {
	if name, given := p.Interfaces[port]; given {
		return name
	}
	if _, err := strconv.ParseUint(port, 10, 32); err == nil {
		return "eth" + port
	}
	return port
}

// place reads the keys netns and interfaces of a device, either of which may be nil.
// A P4 switch with neither may be on another machine, so it has no place.
func (r *reader) place(c *Config, device yamlfile.Entry, netns, interfaces *yamlfile.Node, linux bool) error {
	if netns == nil && interfaces == nil && !linux {
		return nil
	}
	p := Place{Pos: device.Key.Pos, Interfaces: map[string]string{}, PortPos: map[string]textfile.Pos{}, Linux: linux}
	if netns != nil {
		name, err := netns.Text()
		switch name = strings.TrimSpace(name); {
		case err != nil:
			return err
		case name == "" || name == "." || name == "..":
			return netns.Errorf("%q is not a network namespace", name).WithFix("give a name that `ip netns` lists, or a path")
		case strings.Contains(name, "/"):
			p.Namespace = r.path(name)
		default:
			p.Namespace = namedNamespaces + name
		}
	}
	if interfaces != nil {
		if err := p.readInterfaces(interfaces); err != nil {
			return err
		}
	}
	if c.Places == nil {
		c.Places = map[string]Place{}
	}
	c.Places[device.Name] = p
	return nil
}

func (p *Place) readInterfaces(n *yamlfile.Node) error {
	const longestName = 15
	entries, err := n.Entries()
	if err != nil {
		return err
	}
	ports := map[string]string{}
	for _, e := range entries {
		name, err := e.Value.Text()
		if err != nil {
			return err
		}
		if name = strings.TrimSpace(name); name == "" || len(name) > longestName || strings.ContainsAny(name, "/: \t\n\x00") {
			return e.Value.Errorf("%q is not the name of an interface", name).WithFix("a name has 1 to 15 bytes, and no slash, colon or space")
		}
		if other, taken := ports[name]; taken {
			return e.Value.Errorf("ports %s and %s are both the interface %s", other, e.Name, name)
		}
		ports[name], p.Interfaces[e.Name], p.PortPos[e.Name] = e.Name, name, e.Key.Pos
	}
	return nil
}
