package config

import (
	"time"

	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Hold bounds the updates that policies hold.
type Hold struct {
	// Deadline is that of a policy that gives none.
	Deadline time.Duration `yaml:"deadline"`
	// Limit is how many updates may wait for one device.
	Limit int `yaml:"limit"`
}

func readHold(n *yamlfile.Node) (Hold, error) {
	const maxLimit = 100_000
	hold := Hold{Deadline: 10 * time.Second, Limit: 1000}
	if n == nil {
		return hold, nil
	}
	switch err := decodeFilled(n, &hold); {
	case err != nil:
		return hold, err
	case hold.Deadline <= 0:
		return hold, n.Get("deadline").Errorf("a change cannot be held for no time")
	case hold.Limit < 1 || hold.Limit > maxLimit:
		return hold, n.Get("limit").Errorf("limit is %d, and must be from 1 to %d", hold.Limit, maxLimit)
	}
	return hold, nil
}
