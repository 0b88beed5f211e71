// Package tulkun reads Tulkun's layout: a file of links, a snapshot in rule/, and a trace in rule_incremental/.
package tulkun

import (
	"path"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/fib"
)

const (
	snapshot = "rule"
	start    = "rule_incremental"
	sequence = start + "/incremental_sequence"
)

func init() {
	format.Register(format.Format{Name: "tulkun", Detect: detect, Read: read})
}

// tables returns the files of a folder that each hold a device's routes.
func tables(files *format.Files, folder string) (names []string) {
	for _, name := range files.Names() {
		if strings.EqualFold(path.Dir(name), folder) && !strings.EqualFold(name, sequence) {
			names = append(names, name)
		}
	}
	return names
}

func detect(files *format.Files) bool {
	return files.Has(sequence) || len(tables(files, snapshot))+len(tables(files, start)) > 0
}

func read(files *format.Files, options format.Options) (*format.Document, error) {
	b := fib.New(files)
	if err := b.Links("topology", b.Link, fib.Physical); err != nil {
		return nil, err
	}
	folder := snapshot
	replay := options.Replay && (files.Has(sequence) || len(tables(files, start)) > 0)
	if replay {
		folder = start
	} else if len(tables(files, snapshot)) == 0 {
		return nil, files.Pos(snapshot, 0).Errorf("there are no routes here").WithFix("add a file for each device, or use replay for %s", start)
	}
	var routes fib.Steps
	for _, name := range tables(files, folder) {
		var err error
		if routes, err = b.Table(routes, name, path.Base(name)); err != nil {
			return nil, err
		}
	}
	b.Rules = routes.Rules()
	if !replay {
		return b.Document, nil
	}
	t := trace{Builder: b, installed: make(map[fib.Key]*network.Action, len(routes))}
	for _, route := range routes {
		if route.Action != nil {
			t.installed[route.Key] = route.Action
		}
	}
	if err := b.Lines(sequence, t.line); err != nil {
		return nil, err
	}
	b.Updates = t.steps
	return b.Document, nil
}

type trace struct {
	*fib.Builder
	installed map[fib.Key]*network.Action
	steps     fib.Steps
}

var (
	ops    = []network.Op{network.Insert, network.Delete, network.Modify}
	shapes = []string{"device insert address length port", "device delete address length port", "device modify address length oldPort newPort"}
)

func (t *trace) line(at textfile.Pos, words []string) error {
	if len(words) < 2 {
		return fib.Malformed(at, words, shapes[0])
	}
	i, err := fib.Keyword(at, words[1], "insert", "delete", "modify")
	if err != nil {
		return err
	}
	if len(words) != 1+strings.Count(shapes[i], " ") {
		return fib.Malformed(at, words, shapes[i])
	}
	device, err := t.Device(at, words[0])
	if err != nil {
		return err
	}
	key, err := t.Route(at, device, words[2], words[3])
	if err != nil {
		return err
	}
	step, named := fib.Step{Key: key, Op: ops[i]}, t.Interface(device, words[4])
	switch installed := t.installed[key]; {
	case step.Op == network.Insert && installed == nil:
		step.Action, t.installed[key] = named, named
	case step.Op == network.Insert && installed != named:
		t.Notef("%s: %s already has a route to another port, which is kept", at, key.Prefix)
	case step.Op == network.Delete && installed == named:
		step.Action = named
		delete(t.installed, key)
	case step.Op == network.Modify && installed == named:
		step.Action = t.Interface(device, words[5])
		t.installed[key] = step.Action
	}
	t.steps = append(t.steps, step)
	return nil
}
