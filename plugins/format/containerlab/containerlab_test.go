package containerlab

import (
	"fmt"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const file = "lab.clab.yml"

var sample = ft.Files{file: `name: lab
topology:
  defaults: {kind: linux, image: alpine}
  groups:
    routers: {image: "frrouting/frr:10"}
  nodes:
    stub: {group: routers}
    pc1:
      exec: [ip addr add 10.0.0.1/24 dev eth1]
    pc2:
    sw: {kind: bridge}
  links:
    - endpoints: ["pc1:eth1", "sw:a"]
    - type: veth
      endpoints:
        - {node: pc2, interface: eth1, ipv4: 10.0.0.2/24, ipv6: "2001:db8::2/64"}
        - {node: sw, interface: b}
    - endpoints: ["sw:c", "host:veth0"]
    - type: vxlan
      endpoint: {node: stub, interface: eth1}
      remote: 192.0.2.1
`}

func TestSample(t *testing.T) {
	n := ft.Read(t, "containerlab", sample)
	n.HasSize("2 devices, 2 hosts, 2 links, 1 rules")
	n.Sends("pc1", "ip.dst=10.0.0.2", "pc1 sw:b pc2 delivered", "pc1 sw:c exited", "pc1 sw dropped")
	for name, want := range map[string]string{"pc1": "[10.0.0.1/32]", "pc2": "[10.0.0.2/32 2001:db8::2/128]"} {
		if node, _ := n.FindNode(name); fmt.Sprint(n.Node(node).Addresses) != want {
			t.Errorf("%s has %v, want %s", name, n.Node(node).Addresses, want)
		}
	}
	ft.ReadsAsSaved(t, "containerlab", sample)
}

func TestRefusals(t *testing.T) {
	ft.Refuses(t,
		ft.Refused(sample.Edit(file, "pc1:eth1", "pc11:eth1"), file+":13:", `did you mean "pc1"`),
		ft.Refused(sample.Edit(file, "sw:c", "sw:a"), file+":18:", "already has a link, on line 13"),
		ft.Refused(sample.Edit(file, `"sw:c"`, "sw"), file+":18:", "node:interface"),
		ft.Refused(sample.Edit(file, `, "host:veth0"`, ""), file+":18:", "1 endpoints"),
		ft.Refused(sample.Edit(file, "links:", "link:"), file+":12:", `did you mean "links"`),
		ft.Refused(sample.Edit(file, "vxlan", "wormhole"), file+":19:", "unknown link type"),
		ft.Refused(sample.Edit(file, "10.0.0.2/24", "10.0.2/24"), file+":16:", "not an address"),
		ft.Refused(sample.Edit(file, "    pc2:", "{{- range $i := seq 1 4 }}\n    pc{{ $i }}:\n{{- end }}"), file+":10:", "template"),
	)
}

func TestPublishedLabs(t *testing.T) {
	for name, want := range map[string]string{
		"clos01":          "3 devices, 2 hosts, 4 links, 0 rules",
		"clos02":          "10 devices, 4 hosts, 16 links, 0 rules",
		"frr01":           "3 devices, 3 hosts, 6 links, 0 rules",
		"br01":            "4 devices, 0 hosts, 3 links, 1 rules",
		"vxlan-sros":      "1 devices, 0 hosts, 0 links, 0 rules",
		"25-link-vars-ip": "3 devices, 0 hosts, 4 links, 0 rules",
	} {
		n := ft.Load(t, "containerlab", testenv.Data(t, "clab", name+".clab.yml"))
		n.HasSize(want)
		n.SurvivesConversion()
	}
}

func FuzzContainerlab(f *testing.F) { ft.Fuzz(f, "containerlab", sample) }
