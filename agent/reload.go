package agent

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

// pollInterval is how often files are looked at. Polling their content sees through every way of replacing a file:
// editors that rename, links that are swapped, and file systems that send no events.
const pollInterval = 250 * time.Millisecond

// watchedFile is a file that is applied again when it changes.
type watchedFile struct {
	path  string
	apply func(data []byte) error

	mu sync.Mutex
	// tried is what was last applied or found bad, and seen what the last look found.
	tried, seen reading
}

// reading is the content of a file, or why there is none.
type reading struct {
	data []byte
	err  error
}

func read(path string) reading {
	data, err := textfile.Read(path)
	return reading{data, err}
}

func (r reading) equal(other reading) bool {
	return (r.err == nil) == (other.err == nil) && bytes.Equal(r.data, other.data)
}

// load applies the file. Unless forced, it waits for a change that two looks in a row agree on,
// so that a file is not taken while it is half written.
func (f *watchedFile) load(force bool) (tried bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now, before := read(f.path), f.seen
	if f.seen = now; !force && (now.equal(f.tried) || !now.equal(before)) {
		return false, nil
	}
	if f.tried = now; now.err != nil {
		return true, now.err
	}
	return true, textfile.Pos{File: f.path}.Wrap(f.apply(now.data))
}

func (a *Agent) loadFiles(c *config.Config) error {
	if c.Policy != "" {
		a.files = append(a.files, &watchedFile{path: c.Policy, apply: func(data []byte) error {
			return a.gate.SetPolicies(func(t *network.Topology) ([]policy.Policy, error) { return policyfile.Parse(c.Policy, data, t) })
		}})
	} else if err := a.gate.SetPolicies(loopFreedom); err != nil {
		return err
	}
	if c.Failures != "" {
		a.files = append(a.files, &watchedFile{path: c.Failures, apply: func(data []byte) error { return a.setFailures(c.Failures, data) }})
	}
	for _, f := range a.files {
		if _, err := f.load(true); err != nil {
			return err
		}
	}
	return nil
}

func loopFreedom(*network.Topology) ([]policy.Policy, error) {
	return []policy.Policy{{Name: "loop-free", Kind: policy.LoopFree}}, nil
}

func (a *Agent) setFailures(path string, data []byte) error {
	down, err := a.elements.ParseFailures(path, data)
	if err != nil {
		return err
	}
	up := map[admission.Element]bool{}
	for _, e := range a.down {
		up[admission.Element(e)] = true
	}
	for _, e := range down {
		up[admission.Element(e)] = false
	}
	a.down = down
	a.gate.SetUp(up)
	return nil
}

// Reload reads the policy file and the failures file now, as the agent does by itself when they change.
// Writes go on meanwhile. A file that is bad changes nothing, and its error is logged and returned.
func (a *Agent) Reload() error { return a.reload(true) }

func (a *Agent) reload(force bool) error {
	var all error
	for _, f := range a.files {
		switch tried, err := f.load(force); {
		case err != nil:
			a.logger.Error("file not reloaded, and what it said before stays in force", "file", f.path, "error", err)
			all = errors.Join(all, err)
		case tried:
			a.logger.Info("file reloaded", "file", f.path)
		}
	}
	return all
}

func (a *Agent) watch(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_ = a.reload(false) // it has logged the error
		case <-ctx.Done():
			return
		}
	}
}
