package reroute

import (
	"errors"
	"testing"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// FuzzRead wants an error with a place, or a problem that the verifier takes.
func FuzzRead(f *testing.F) {
	const routings = `{"Initial_routing": [[0, 1], [1, 2]], "Final_routing": [[0, 2], [2, 2]], "Properties": `
	for _, seed := range []string{
		routings + `{"Reachability": {"startNode": 0, "finalNode": 2}, "ServiceChain": {"waypoint": [1, 5]}}}`,
		routings + `{"Reachability": {"startNode": 0, "finalNode": 2}, "Waypoint": {"startNode": 1, "waypoint": 1}}}`,
		routings + `{"Reachability": {"startNode": 0, "finalNode": 2}, "Waypoint": 3, "LoopFreedom": null}}`,
		routings + `{"Reachability": null}}`, routings + `[]}`, routings + `null}`,
		`{"Initial_routing": [[0, null], 1, [], null]}`, `[]`, `null`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		root, err := yamlfile.Parse("instance.json", data)
		if err != nil {
			return
		}
		p, err := Read(root)
		if err != nil {
			if _, placed := errors.AsType[*textfile.Error](err); !placed {
				t.Fatalf("the error has no place: %v", err)
			}
			return
		}
		v := verify.New(p.Old.Topology)
		if err := errors.Join(v.Load(p.Old.Rules), v.SetPolicies(p.Policies)); err != nil {
			t.Fatal(err)
		}
	})
}
