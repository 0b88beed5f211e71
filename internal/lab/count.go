package lab

import "slices"

// Count is what became of real packets. Each is delivered or lost, and may also have looped or bypassed its waypoints.
type Count struct {
	Sent      int `json:"sent"`
	Delivered int `json:"delivered"`
	Lost      int `json:"lost"`
	Looped    int `json:"looped"`
	Bypassed  int `json:"bypassed"`
	// Paths are in the order of their first packets.
	Paths []Path `json:"paths"`
}

// Path is a way that some packets went. A loop is cut off where it closes.
type Path struct {
	Nodes     []string `json:"path"`
	Packets   int      `json:"packets"`
	Delivered bool     `json:"delivered"`
	Looped    bool     `json:"looped"`
	Bypassed  bool     `json:"bypassed"`
}

// Harmless reports whether every packet arrived as it should.
func (c Count) Harmless() bool { return c.Lost+c.Looped+c.Bypassed == 0 }

func (c *Count) add(nodes []string, delivered bool, waypoints []string) {
	p := Path{Nodes: nodes, Delivered: delivered}
	p.Bypassed = delivered && len(waypoints) > 0 && !slices.ContainsFunc(nodes, func(n string) bool { return slices.Contains(waypoints, n) })
	for i, n := range nodes {
		if slices.Contains(nodes[:i], n) {
			p.Nodes, p.Looped = nodes[:i+1], true
			break
		}
	}
	for counter, counts := range map[*int]bool{&c.Sent: true, &c.Delivered: delivered, &c.Lost: !delivered, &c.Looped: p.Looped, &c.Bypassed: p.Bypassed} {
		if counts {
			*counter++
		}
	}
	i := slices.IndexFunc(c.Paths, func(o Path) bool {
		return o.Delivered == p.Delivered && o.Bypassed == p.Bypassed && slices.Equal(o.Nodes, p.Nodes)
	})
	if i < 0 {
		i, c.Paths = len(c.Paths), append(c.Paths, p)
	}
	c.Paths[i].Packets++
}
