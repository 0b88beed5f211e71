// Package p4tutorial reads the exercises of the P4 tutorials: a topology.json and each switch's runtime entries.
// Importing it registers the format "p4-tutorial".
package p4tutorial

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "p4-tutorial", Detect: detect, Read: read}) }

var (
	isTopology = regexp.MustCompile(`(?is)^\s*\{.*("switches"\s*:.*"links"\s*:|"links"\s*:.*"switches"\s*:)`)
	isRuntime  = regexp.MustCompile(`(?is)^\s*\{.*"(table_entries|bmv2_json)"\s*:`)
)

func matching(files *format.Files, pattern *regexp.Regexp) []string {
	_, single := files.Single()
	return slices.DeleteFunc(slices.Clone(files.Names()), func(name string) bool {
		return (!single && sniff.Extension(name) != ".json") || !pattern.Match(sniff.Head(files, name))
	})
}

func detect(files *format.Files) bool {
	return sniff.Any(files, func(head []byte) bool {
		return sniff.Mentions(head, `"switches"`, `"table_entries"`, `"bmv2_json"`) && (isTopology.Match(head) || isRuntime.Match(head))
	})
}

// exercise builds the network of one topology.
type exercise struct {
	format.Document
	files *format.Files
	// topology is the name of the topology among the files.
	topology string
	switches []*device
}

// device is a switch with the file of its entries, if it has one.
type device struct {
	node    network.Node
	runtime *yamlfile.Node
	// doubt says why nothing is known of how it forwards.
	doubt string
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	e := &exercise{files: files}
	e.Topology = network.NewTopology()
	topologies := matching(files, isTopology)
	if damaged, ok := files.Find("topology.json"); ok && len(topologies) == 0 {
		topologies = []string{damaged}
	}
	var err error
	if runtimes := matching(files, isRuntime); len(topologies) == 0 && len(runtimes) > 0 {
		err = e.readLoneSwitch(runtimes)
	} else if e.topology, err = sniff.Only(files, topologies, "P4 tutorial topology"); err == nil {
		err = e.readTopology()
	}
	if err != nil {
		return nil, err
	}
	if err := e.addRules(); err != nil {
		return nil, err
	}
	doc := e.Document
	return &doc, nil
}

func parse(files *format.Files, name string) (*yamlfile.Node, error) {
	text, err := files.Read(name)
	if err != nil {
		return nil, err
	}
	return yamlfile.Parse(files.Pos(name, 0).File, text)
}

func (e *exercise) readLoneSwitch(runtimes []string) error {
	if len(runtimes) > 1 {
		return textfile.Pos{File: e.files.Path()}.Errorf("there are entries for %d switches, and no topology", len(runtimes)).
			WithFix(`add the exercise's topology.json, with its "switches" and "links"`)
	}
	runtime, err := parse(e.files, runtimes[0])
	if err != nil {
		return err
	}
	node, err := e.AddDevice(sniff.NewNamer("runtime").Router("switch/" + path.Base(runtimes[0])))
	e.switches = []*device{{node: node, runtime: runtime}}
	e.Notes = append(e.Notes, "There is no topology, so every port of the switch leads out of the network.")
	return err
}

// readRuntime finds a file that is named from the exercise's folder, which may be the topology's or one above it.
func (e *exercise) readRuntime(named *yamlfile.Node) (*yamlfile.Node, error) {
	written, err := named.Text()
	if err != nil {
		return nil, err
	}
	name := path.Clean(strings.ReplaceAll(written, `\`, "/"))
	if !filepath.IsLocal(name) {
		return nil, named.Errorf("%q is outside the exercise's folder", written).WithFix("give a path from that folder")
	}
	folder := path.Dir(e.topology)
	candidates := []string{path.Join(folder, name), path.Join(path.Dir(folder), name), path.Join(folder, path.Base(name))}
	for _, candidate := range candidates {
		if e.files.Has(candidate) {
			return parse(e.files, candidate)
		}
	}
	// A topology that was given alone has its files beside it on disk.
	_, single := e.files.Single()
	beside := filepath.Dir(e.files.Pos(e.topology, 0).File)
	for _, candidate := range []string{name, name + ".gz", path.Base(name), path.Base(name) + ".gz"} {
		candidate = filepath.Join(beside, candidate)
		if info, err := os.Stat(candidate); single && err == nil && info.Mode().IsRegular() {
			return yamlfile.Load(candidate)
		}
	}
	return nil, named.Errorf("there is no file %s", written).WithFix("put it beside the topology")
}
