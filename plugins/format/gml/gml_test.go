package gml

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/internal/textfile"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

var sample = ft.Files{"map.gml": `# a small map
Creator "a test"
graph [
  label "node [ in a string ]"
  edge [ source 1 target 2 ]
  node [ id 1 label "Z&#252;rich: main" graphics [ x 1.5 y -2 ] ]
  node [ id 2 label "Twin" ]
  node [ id 3 label "Twin" ]
  node [ ID 4 ]
  node [ id 5 label "Twin_3" ]
  edge [ source 1 target 2 ]
  edge [ source 3 target 3 ]
]
`}

func TestSample(t *testing.T) {
	n := ft.Read(t, "gml", sample)
	n.HasSize("5 devices, 0 hosts, 3 links, 0 rules")
	var names []string
	for node := range network.Node(n.Nodes()) {
		names = append(names, n.Node(node).Name)
	}
	if want := []string{"Zürich main", "Twin_2", "Twin_3_3", "4", "Twin_3"}; !slices.Equal(names, want) {
		t.Errorf("got %q, want %q", names, want)
	}
	ft.ReadsAsSaved(t, "gml", sample)
	ft.Read(t, "gml", ft.Files{"no-extension": sample["map.gml"]})
}

func TestDirectedEdgesGoOneWay(t *testing.T) {
	n := ft.Read(t, "gml", sample.Edit("map.gml", "graph [", "graph [ directed 1"))
	if first, second := n.Port(1), n.Port(2); len(first.Peers) != 1 || len(second.Peers) != 0 {
		t.Errorf("the edge joins %+v and %+v", first, second)
	}
}

func TestRefusals(t *testing.T) {
	ft.Refuses(t,
		ft.Refused(sample.Edit("map.gml", "target 3", "target 9"), "map.gml:12:", `"9", is not the id of a node`),
		ft.Refused(sample.Edit("map.gml", "id 3", "id 2"), "map.gml:8:", "line 7 has the id 2 too"),
		ft.Refused(sample.Edit("map.gml", "ID 4", ""), "map.gml:9:", "no id"),
		ft.Refused(sample.Edit("map.gml", "ID 4", "id 4 id 6"), "map.gml:9:", "second id"),
		ft.Refused(sample.Edit("map.gml", "]\n]\n", "]\n"), "map.gml:3:", "never closed"),
		ft.Refused(sample.Edit("map.gml", `"Twin_3"`, `"Twin`), "map.gml:10:", "no closing quote"),
		ft.Refused(ft.Files{"deep.gml": "graph [" + strings.Repeat("a [ ", 100)}, "the limit is 32"),
		ft.Refused(sample.With("other.gml", sample["map.gml"]), "2 networks", "give one"),
	)
}

func TestEveryZooMap(t *testing.T) {
	zoo, err := textfile.Open(testenv.Data(t, "zoo", "zoo.tar.gz"))
	if err != nil {
		t.Fatal(err)
	}
	nodes, edges := regexp.MustCompile(`(?m)^  node \[$`), regexp.MustCompile(`(?m)^  edge \[$`)
	disconnected := 0
	for _, name := range zoo.Names() {
		text, err := zoo.Read(name)
		if err != nil {
			t.Fatal(err)
		}
		n := ft.Read(t, "gml", ft.Files{name: string(text)})
		n.HasSize(fmt.Sprintf("%d devices, 0 hosts, %d links, 0 rules", len(nodes.FindAll(text, -1)), len(edges.FindAll(text, -1))))
		reached := []network.Node{0}
		for i := 0; i < len(reached); i++ {
			for _, p := range n.Node(reached[i]).Ports {
				if next := n.Port(n.Port(p).Peers[0]).Node; !slices.Contains(reached, next) {
					reached = append(reached, next)
				}
			}
		}
		if len(reached) < n.Nodes() {
			disconnected++
		}
	}
	if len(zoo.Names()) != 276 || disconnected != 23 {
		t.Errorf("%d maps, of which %d are not connected: want 276 and 23", len(zoo.Names()), disconnected)
	}
}

func FuzzGML(f *testing.F) { ft.Fuzz(f, "gml", sample) }
