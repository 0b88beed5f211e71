// Package flash reads the layout of Flash and AP Verifier: a file of links, and a file of routes for each device.
package flash

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/fib"
)

const suffix = "apnotcomp"

func init() {
	format.Register(format.Format{Name: "flash", Detect: detect, Read: read})
}

func isTable(name string) bool {
	return !strings.Contains(name, "/") && strings.EqualFold(name[max(len(name)-len(suffix), 0):], suffix)
}

func detect(files *format.Files) bool {
	_, single := files.Single()
	return !single && slices.ContainsFunc(files.Names(), isTable)
}

func read(files *format.Files, options format.Options) (*format.Document, error) {
	b := fib.New(files)
	if !detect(files) {
		return nil, files.Pos("DEVICE"+suffix, 0).Errorf("there is no such file of routes")
	}
	if err := b.Links("topology", b.Link, fib.Physical); err != nil {
		return nil, err
	}
	var inserts fib.Steps
	for _, name := range files.Names() {
		if isTable(name) {
			var err error
			if inserts, err = b.Table(inserts, name, name[:len(name)-len(suffix)]); err != nil {
				return nil, err
			}
		}
	}
	if options.Replay {
		b.Updates = thereAndBack(inserts)
	} else {
		b.Rules = inserts.Rules()
	}
	return b.Document, nil
}

// thereAndBack inserts every route, then deletes them in reverse order, as Flash's benchmark does.
type thereAndBack fib.Steps

func (t thereAndBack) Len() int { return 2 * len(t) }

func (t thereAndBack) Append(dst []network.Change, i int) []network.Change {
	if i < len(t) {
		return t[i].Append(dst)
	}
	step := t[t.Len()-1-i]
	step.Op = network.Delete
	return step.Append(dst)
}
