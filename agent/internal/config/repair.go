package config

import (
	"time"

	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/solver"
)

// Repair says how repairs are searched for.
type Repair struct {
	// Solver is nil if there is none.
	Solver   repair.Solver
	Deadline time.Duration
}

func readRepair(n *yamlfile.Node) (r Repair, err error) {
	doc := struct {
		Solver   string        `yaml:"solver"`
		Deadline time.Duration `yaml:"deadline"`
	}{"auto", time.Second}
	if n != nil {
		if err := decodeFilled(n, &doc); err != nil {
			return r, err
		}
	}
	if doc.Deadline <= 0 || doc.Deadline > time.Hour {
		return r, n.Get("deadline").Errorf("deadline is %v, and must be above zero and at most an hour", doc.Deadline)
	}
	if r.Solver, err = solver.Find(doc.Solver); err != nil {
		return r, n.Get("solver").Wrap(err)
	}
	r.Deadline = doc.Deadline
	return r, nil
}
