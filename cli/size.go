package cli

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/plugins/format"
)

// sizeJSON says how much was read, so that a wrong or empty input does not pass unnoticed.
type sizeJSON struct {
	Format  string `json:"format"`
	Devices int    `json:"devices"`
	Hosts   int    `json:"hosts"`
	Links   int    `json:"links"`
	Rules   int    `json:"rules"`
}

func measure(doc *format.Document) sizeJSON {
	size := sizeJSON{Format: doc.Format, Links: len(linksOf(doc.Topology)), Rules: len(doc.Rules)}
	for n := range network.Node(doc.Nodes()) {
		if doc.Node(n).Host {
			size.Hosts++
		} else {
			size.Devices++
		}
	}
	return size
}

func (s sizeJSON) String() string {
	text := counted(s.Devices, "device")
	if s.Hosts > 0 {
		text += ", " + counted(s.Hosts, "host")
	}
	return text + ", " + counted(s.Links, "link") + ", " + counted(s.Rules, "rule")
}

// linksOf lists each pair of joined ports once.
func linksOf(t *network.Topology) (links [][2]network.Port) {
	for from := network.Port(1); int(from) < t.Ports(); from++ {
		for _, to := range t.Port(from).Peers {
			if from <= to || !slices.Contains(t.Port(to).Peers, from) {
				links = append(links, [2]network.Port{from, to})
			}
		}
	}
	return links
}
