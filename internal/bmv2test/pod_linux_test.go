package bmv2test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The ids in the P4Info of basic.
const (
	routeTable    = 37375156
	forwardAction = 28792405
	dropAction    = 25652968
)

// pod is the pod topology of the P4 tutorials: h1 and h2 on s1, h3 and h4 on s2, and the spines s3 and s4.
// Each host has a namespace. The switches and the agent share another.
type pod struct {
	t        *testing.T
	config   *p4v1.ForwardingPipelineConfig
	fabric   *netlab.Namespace
	hosts    map[string]host
	switches map[string]*podSwitch
	peers    map[string]string // the other end of each link, written "h1" or "s1-p3"
	agent    *agent
}

type host struct {
	*netlab.Namespace
	address netip.Addr
}

type podSwitch struct {
	*process
	*controller   // goes through the agent
	target, front string
}

type topologyFile struct {
	Hosts map[string]struct {
		IP       netip.Prefix
		MAC      string
		Commands []string
	}
	Switches map[string]struct{}
	Links    [][2]string
}

func readTutorial(t *testing.T, name string, into any) {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, "p4", "basic", "pod-topo", name))
	must(t, err)
	must(t, json.Unmarshal(data, into))
}

func mac(t *testing.T, text string) net.HardwareAddr {
	t.Helper()
	address, err := net.ParseMAC(text)
	must(t, err)
	return address
}

// newPod starts everything, and gives each switch its pipeline but no entries.
func newPod(t *testing.T, program, settings, policy string) *pod {
	t.Helper()
	p := &pod{t: t, config: compiled(t, program), fabric: netlabtest.ForTest(t)}
	var topology topologyFile
	readTutorial(t, "topology.json", &topology)
	p.wire(topology)
	p.switches = map[string]*podSwitch{}
	settings += "\ndevices:\n"
	for i, name := range slices.Sorted(maps.Keys(topology.Switches)) {
		var ports, interfaces []string
		for end := range p.peers {
			if port, ok := strings.CutPrefix(end, name+"-p"); ok {
				ports, interfaces = append(ports, port+"@"+end), append(interfaces, port+": "+end)
			}
		}
		s := &podSwitch{target: fmt.Sprintf("127.0.0.1:%d", 9601+i), front: fmt.Sprintf("127.0.0.1:%d", 9551+i)}
		s.process, p.switches[name] = runSwitch(t, p.fabric, s.target, ports...), s
		settings += fmt.Sprintf("  %s: {listen: %s, target: %s, profile: %s, interfaces: {%s}}\n",
			name, s.front, s.target, program, strings.Join(interfaces, ", "))
	}
	p.agent = runAgent(t, p.fabric, settings, networkFile(topology), policy)
	for _, s := range p.switches {
		s.controller = connect(t, p.fabric.Dial, s.front, 1)
		s.load(p.config)
	}
	return p
}

func (p *pod) wire(topology topologyFile) {
	p.hosts, p.peers = map[string]host{}, map[string]string{}
	for name, h := range topology.Hosts {
		p.hosts[name] = host{netlabtest.ForTest(p.t), h.IP.Addr()}
	}
	for _, link := range topology.Links {
		must(p.t, netlab.Connect(p.end(link[0]), p.end(link[1])))
		p.peers[link[0]], p.peers[link[1]] = link[1], link[0]
	}
	for name, h := range topology.Hosts {
		var gateway, gatewayMAC string
		_, err := fmt.Sscanf(h.Commands[1], "arp -i eth0 -s %s %s", &gateway, &gatewayMAC)
		must(p.t, err)
		must(p.t, p.end(name).Configure(netlab.Host{
			Address: h.IP, MAC: mac(p.t, h.MAC), Gateway: netip.MustParseAddr(gateway), GatewayMAC: mac(p.t, gatewayMAC),
		}))
	}
}

func (p *pod) end(name string) netlab.Interface {
	if h, ok := p.hosts[name]; ok {
		return netlab.Interface{In: h.Namespace, Name: "eth0"}
	}
	return netlab.Interface{In: p.fabric, Name: name}
}

func networkFile(topology topologyFile) string {
	text := "hosts:\n"
	for name, h := range topology.Hosts {
		text += fmt.Sprintf("  %s: {address: %s}\n", name, h.IP.Addr())
	}
	text += "devices:\n"
	for name := range topology.Switches {
		text += fmt.Sprintf("  %s: {}\n", name)
	}
	text += "links:\n"
	for _, link := range topology.Links {
		text += strings.ReplaceAll(fmt.Sprintf("  - endpoints: [%q, %q]\n", link[0], link[1]), "-p", ":")
	}
	return text
}

// install writes the tutorial's entries to a switch one at a time, as its controller does.
func (p *pod) install(name string) {
	p.t.Helper()
	var file struct {
		Entries []struct {
			Default bool `json:"default_action"`
			Match   map[string][2]json.RawMessage
			Params  struct {
				DstAddr string
				Port    uint64
			} `json:"action_params"`
		} `json:"table_entries"`
	}
	readTutorial(p.t, name+"-runtime.json", &file)
	for _, e := range file.Entries {
		update := modify("default", drop())
		if match := e.Match["hdr.ipv4.dstAddr"]; !e.Default {
			action := forward(e.Params.Port)
			action.Params[0].Value = mac(p.t, e.Params.DstAddr)
			update = insert(strings.Trim(string(match[0]), `"`)+"/"+string(match[1]), action)
		}
		p.accepts(name, update)
	}
}

func forward(port uint64) *p4v1.Action {
	return &p4v1.Action{ActionId: forwardAction, Params: []*p4v1.Action_Param{
		{ParamId: 1, Value: []byte{8, 0, 0, 0, 9, 0}}, {ParamId: 2, Value: entry.Uint(port)},
	}}
}

func drop() *p4v1.Action { return &p4v1.Action{ActionId: dropAction} }

func insert(prefix string, a *p4v1.Action) *p4v1.Update { return route(p4v1.Update_INSERT, prefix, a) }
func modify(prefix string, a *p4v1.Action) *p4v1.Update { return route(p4v1.Update_MODIFY, prefix, a) }
func remove(prefix string) *p4v1.Update                 { return route(p4v1.Update_DELETE, prefix, nil) }

// route takes a prefix, or "default" for the default entry.
func route(op p4v1.Update_Type, prefix string, action *p4v1.Action) *p4v1.Update {
	e := &p4v1.TableEntry{TableId: routeTable, IsDefaultAction: prefix == "default"}
	if action != nil {
		e.Action = &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: action}}
	}
	if p, _ := netip.ParsePrefix(prefix); p.Bits() > 0 {
		lpm := &p4v1.FieldMatch_LPM{Value: p.Addr().AsSlice(), PrefixLen: int32(p.Bits())}
		e.Match = []*p4v1.FieldMatch{{FieldId: 1, FieldMatchType: &p4v1.FieldMatch_Lpm{Lpm: lpm}}}
	}
	return &p4v1.Update{Type: op, Entity: entry.Table(e)}
}
