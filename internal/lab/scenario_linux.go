package lab

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// scenarioPatience is generous, so that it ends only a scenario that is stuck.
const scenarioPatience = 3 * time.Minute

// Scenario is an experiment with real packets. Each is a file that calls register in init.
type Scenario struct {
	Name, Summary string
	// Network is the text of a network file.
	Network string
	// LinuxOnly is set if the devices cannot be bmv2.
	LinuxOnly bool
	// Lossy is set if packets are lost whatever the agent does, as when a link fails.
	Lossy bool
	Play  func(context.Context, *Run) (Count, error)
}

var scenarios = map[string]Scenario{}

func register(s Scenario) { scenarios[s.Name] = s }

// Scenarios returns all of them, by name.
func Scenarios() (all []Scenario) {
	for _, name := range slices.Sorted(maps.Keys(scenarios)) {
		all = append(all, scenarios[name])
	}
	return all
}

// Settings say how a scenario is run.
type Settings struct {
	Options
	// Unguarded lets every change through at once.
	Unguarded bool
	// Log, unless nil, gets the agent's log.
	Log slog.Handler
}

// Result is what a scenario saw.
type Result struct {
	Count
	// Flushes counts the agent's flushes by how they ended: "markers" or "timer".
	Flushes map[string]int `json:"flushes"`
	// Events tells the story, for people.
	Events []Event `json:"events"`

	lossy bool
}

// Harmless leaves out a loss that could not be avoided.
func (r Result) Harmless() bool { return r.Count.Harmless() || r.lossy && r.Looped+r.Bypassed == 0 }

// Event is a step of a scenario.
type Event struct {
	Milliseconds float64 `json:"ms"`
	Text         string  `json:"text"`
}

// Run is a scenario at work in its lab.
type Run struct {
	*Lab
	Settings
	// Folder has the network file, and goes with the run.
	Folder string

	began   time.Time
	mu      sync.Mutex
	events  []Event
	flushes map[string]int
}

// Play builds the lab of a scenario, runs it, and takes the lab down.
func Play(ctx context.Context, name string, settings Settings) (Result, error) {
	s, known := scenarios[name]
	if !known {
		return Result{}, textfile.Pos{}.Unknown("scenario", name, slices.Sorted(maps.Keys(scenarios)))
	}
	if s.LinuxOnly && settings.BMv2 {
		return Result{}, fmt.Errorf("%s needs Linux routers", name)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, scenarioPatience, fmt.Errorf("%s did not end within %v", name, scenarioPatience))
	defer cancel()
	doc, err := format.Parse(name+".yaml", []byte(s.Network), format.Options{})
	if err != nil {
		return Result{}, err
	}
	folder, err := claim(scratchName())
	if err != nil {
		return Result{}, err
	}
	defer folder.release()
	r := &Run{Settings: settings, Folder: folder.path, flushes: map[string]int{}}
	if r.Lab, err = Up(ctx, doc.Network, settings.Options); err != nil {
		return Result{}, err
	}
	defer r.Close()
	if err := os.WriteFile(filepath.Join(r.Folder, networkFile), []byte(s.Network), 0o600); err != nil {
		return Result{}, err
	}
	r.began = time.Now()
	count, err := s.Play(ctx, r)
	r.mu.Lock()
	defer r.mu.Unlock()
	return Result{Count: count, Flushes: maps.Clone(r.flushes), Events: slices.Clone(r.events), lossy: s.Lossy}, err
}

// Tell adds to the story.
func (r *Run) Tell(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, Event{float64(time.Since(r.began).Microseconds()) / 1000, fmt.Sprintf(format, args...)})
}

// StartAgent starts an agent that ends with the run, and only observes if the run is unguarded. Policy is the text of
// a policy file, and more is the rest of the configuration, such as [Lab.AgentDevices].
func (r *Run) StartAgent(ctx context.Context, policy, more string) (*agent.Agent, error) {
	config := "version: 1\nnetwork: " + networkFile + "\npolicy: policy.yaml\n" + more
	if r.Unguarded {
		config += "mode: observe\n"
	}
	for name, text := range map[string]string{"policy.yaml": policy, agentFile: config} {
		if err := os.WriteFile(filepath.Join(r.Folder, name), []byte(text), 0o600); err != nil {
			return nil, err
		}
	}
	log := slog.Handler(storyteller{run: r})
	if r.Log != nil {
		log = slog.NewMultiHandler(log, r.Log)
	}
	a, err := agent.Start(ctx, filepath.Join(r.Folder, agentFile), agent.Options{Logger: slog.New(log)})
	if err == nil {
		r.onClose(a.Close)
	}
	return a, err
}

// storyteller adds what the agent decides to the story.
type storyteller struct {
	run   *Run
	attrs []slog.Attr
}

func (storyteller) Enabled(context.Context, slog.Level) bool { return true }

func (s storyteller) WithGroup(string) slog.Handler { return s }

func (s storyteller) WithAttrs(attrs []slog.Attr) slog.Handler {
	return storyteller{s.run, slices.Concat(s.attrs, attrs)}
}

func (s storyteller) Handle(_ context.Context, record slog.Record) error {
	said := map[string]string{}
	for _, a := range slices.AppendSeq(slices.Clone(s.attrs), record.Attrs) {
		said[a.Key] = a.Value.String()
	}
	switch r := s.run; {
	case r.Unguarded:
	case record.Message == "update held" || record.Message == "update refused" || record.Message == "route held":
		r.Tell("%s: %s: %s", said["device"], record.Message, said["reason"])
	case record.Message == "flushed":
		r.Tell("%s: old packets have left, as shown by %s", said["device"], said["by"])
		r.mu.Lock()
		defer r.mu.Unlock()
		r.flushes[said["by"]]++
	}
	return nil
}
