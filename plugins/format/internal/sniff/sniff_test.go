package sniff

import "testing"

func TestNamerFindsTheRouter(t *testing.T) {
	namer := NewNamer(`routes?6?|ip|show`)
	for file, want := range map[string]string{
		"r1.json": "r1", "R1-Routes.JSON": "R1", "r1.ip-route6.json": "r1", "show_ip_route_r1.txt": "r1", "lab/r1/routes.json": "r1",
		"routes.json": "", "leaf-6.json": "leaf-6", "core.example.net": "core.example.net", "router1.json": "router1", "ship.json": "ship",
	} {
		if got := namer.Router(file); got != want {
			t.Errorf("%s: got %q, want %q", file, got, want)
		}
	}
}
