// Package apkeep reads APKeep's layout: directed links, VLANs, and a trace of routes and access lists.
package apkeep

import (
	"math"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/fib"
)

const (
	linksFile   = "topo.txt"
	vlansFile   = "vlan.txt"
	updatesFile = "updates"
	routeShape  = "+|- fwd device address length port priority"
)

func init() {
	format.Register(format.Format{Name: "apkeep", Detect: detect, Read: read})
}

func detect(files *format.Files) bool {
	has := 0
	for _, name := range []string{linksFile, vlansFile, updatesFile, "parameters.json"} {
		if files.Has(name) {
			has++
		}
	}
	return has > 1
}

type vlan struct {
	device network.Node
	folded string
}

// slot is what rules that differ only in their action have in common.
type slot struct {
	fib.Key
	filter *fib.Filter
}

type reader struct {
	*fib.Builder
	vlans map[vlan]*network.Action
	// lists holds the attachments of each access list, and filters each match that it has had.
	lists   map[string][]fib.Attachment
	filters map[filterKey]*fib.Filter
	// installed holds each slot's actions by their tags. Those of deleted rules are nil.
	installed map[slot][]*network.Action
	steps     fib.Steps
	// live counts the entries now, and most those after the first peak steps.
	live, most, peak int
}

func read(files *format.Files, options format.Options) (*format.Document, error) {
	r := &reader{
		Builder: fib.New(files), vlans: map[vlan]*network.Action{}, lists: map[string][]fib.Attachment{},
		filters: map[filterKey]*fib.Filter{}, installed: map[slot][]*network.Action{},
	}
	if err := r.Links(linksFile, r.LinkOneWay, func(port string) string { return port }); err != nil {
		return nil, err
	}
	r.attachLists()
	if files.Has(vlansFile) {
		if err := r.Lines(vlansFile, r.vlanLine); err != nil {
			return nil, err
		}
	}
	if err := r.Lines(updatesFile, r.updateLine); err != nil {
		return nil, err
	}
	switch {
	case options.Replay:
		r.Updates = r.steps
	case r.live == 0 && r.most > 0:
		r.Notef("the updates end with empty tables, so this is the fullest state, after update %d of %d", r.peak, len(r.steps))
		r.Rules = append(r.Rules, survivors(r.steps[:r.peak]).Rules()...)
	default:
		r.Rules = append(r.Rules, survivors(r.steps).Rules()...)
	}
	return r.Document, nil
}

// survivors returns the inserts that no later step undoes.
func survivors(steps fib.Steps) fib.Steps {
	deleted := map[fib.Step]bool{}
	var kept fib.Steps
	for _, step := range slices.Backward(steps) {
		op := step.Op
		step.Op = network.Insert
		if op == network.Insert && !deleted[step] {
			kept = append(kept, step)
		}
		deleted[step] = op == network.Delete
	}
	slices.Reverse(kept)
	return kept
}

func (r *reader) vlanLine(at textfile.Pos, words []string) error {
	if len(words) < 2 {
		return fib.Malformed(at, words, "device vlanN port...")
	}
	device, err := r.Declare(words[0])
	if err != nil {
		return err
	}
	flood := r.vlan(device, words[1])
	for _, port := range words[2:] {
		if member := r.Forward(device, port); !slices.Contains(flood.Branches, member) {
			flood.Branches = append(flood.Branches, member)
		}
	}
	return nil
}

func (r *reader) vlan(device network.Node, name string) *network.Action {
	key := vlan{device, strings.ToLower(name)}
	if r.vlans[key] == nil {
		r.vlans[key] = &network.Action{Verb: network.All}
	}
	return r.vlans[key]
}

func (r *reader) updateLine(at textfile.Pos, words []string) error {
	if len(words) < 2 {
		return fib.Malformed(at, words, routeShape)
	}
	if words[0] != "+" && words[0] != "-" {
		return at.Errorf("the line starts with %q", words[0]).WithFix("start it with + or -, and a space")
	}
	kind, err := fib.Keyword(at, words[1], "fwd", "acl")
	if err != nil {
		return err
	}
	parse := r.route
	if kind == 1 {
		parse = r.entry
	}
	step, err := parse(at, words)
	if err != nil {
		return err
	}
	priority, err := fib.Number(at, "priority", words[len(words)-1], math.MaxInt32)
	if err != nil {
		return err
	}
	if step.Priority = int32(priority); words[0] == "-" {
		step.Op = network.Delete
	}
	return r.record(at, step)
}

func (r *reader) route(at textfile.Pos, words []string) (fib.Step, error) {
	if len(words) != 7 {
		return fib.Step{}, fib.Malformed(at, words, routeShape)
	}
	device, err := r.Device(at, words[2])
	if err != nil {
		return fib.Step{}, err
	}
	key, err := r.Route(at, device, words[3], words[4])
	if strings.HasPrefix(strings.ToLower(words[5]), "vlan") {
		return fib.Step{Key: key, Action: r.vlan(device, words[5])}, err
	}
	return fib.Step{Key: key, Action: r.Forward(device, words[5], "default")}, err
}

// record adds a step. Inserting a rule that is there, or deleting one that is not, does nothing.
func (r *reader) record(at textfile.Pos, step fib.Step) error {
	place := slot{step.Key, step.Filter}
	actions := r.installed[place]
	tag := slices.Index(actions, step.Action)
	switch {
	case (tag >= 0) == (step.Op == network.Insert):
		step = fib.Step{}
	case step.Op == network.Delete:
		actions[tag], step.Tag = nil, uint8(tag)
		r.live--
	default:
		if tag = slices.Index(actions, nil); tag < 0 {
			tag, actions = len(actions), append(actions, nil)
		}
		if tag > math.MaxUint8 {
			return at.Errorf("too many rules have this prefix and priority: the limit is %d", math.MaxUint8+1)
		}
		actions[tag], step.Tag = step.Action, uint8(tag)
		r.installed[place] = actions
		r.live++
	}
	if r.steps = append(r.steps, step); r.live > r.most {
		r.most, r.peak = r.live, len(r.steps)
	}
	return nil
}
