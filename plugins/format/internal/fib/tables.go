package fib

import (
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
)

// Physical cuts the unit off an interface's name: ge-6/1/0.0 is on ge-6/1/0.
func Physical(name string) string {
	if port, _, _ := strings.Cut(name, "."); port != "" {
		return port
	}
	return name
}

// Interface returns the action that sends out of an interface's physical port.
func (b *Builder) Interface(device network.Node, name string) *network.Action {
	return b.Forward(device, Physical(name), "drop", "dsc")
}

// Table appends to steps an insert for each line of a device's file of routes.
// A prefix that is listed again gives a step that does nothing.
func (b *Builder) Table(steps Steps, file, name string) (Steps, error) {
	_, linked := b.Find(name)
	device, err := b.Declare(name)
	if err != nil {
		return nil, b.Files.Pos(file, 0).Wrap(err)
	}
	if !linked {
		b.Notef("%s: the device %s is in no link", b.Files.Pos(file, 0), name)
	}
	first := map[Prefix]*network.Action{}
	err = b.Lines(file, func(at textfile.Pos, words []string) error {
		step, err := b.routeLine(at, device, words)
		if earlier := first[step.Prefix]; earlier == nil {
			first[step.Prefix] = step.Action
		} else {
			if earlier != step.Action {
				b.Notef("%s: %s is listed again with another port; the first line is kept", at, step.Prefix)
			}
			step.Action = nil
		}
		steps = append(steps, step)
		return err
	})
	return steps, err
}

func (b *Builder) routeLine(at textfile.Pos, device network.Node, words []string) (Step, error) {
	const single, copies = 0, 1
	kind, err := Keyword(at, words[0], "fw", "all", "any")
	if err != nil {
		return Step{}, err
	}
	if len(words) < 4 || kind == single && len(words) > 4 {
		return Step{}, Malformed(at, words, words[0]+" address length port")
	}
	key, err := b.Route(at, device, words[1], words[2])
	step := Step{Key: key, Op: network.Insert, Action: b.Interface(device, words[3])}
	if len(words) > 4 {
		step.Action = &network.Action{Verb: network.Any}
		if kind == copies {
			step.Action.Verb = network.All
		}
		for _, port := range words[3:] {
			step.Action.Branches = append(step.Action.Branches, b.Interface(device, port))
		}
	}
	return step, err
}
