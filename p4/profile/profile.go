// Package profile says what the tables of a P4 program do to packets, which its P4Info does not,
// and turns P4Runtime entities into rules of the model. The file format is in docs/profiles.md.
//
// Each entity becomes rules of its own, whatever it refers to: members, groups and multicast groups live in tables
// beside the program's. So a change to one of them is a change to one rule, as it is on the switch.
package profile

import (
	"embed"
	"io/fs"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	version   = 1
	maxTables = 256
)

// Profile is a profile that has been read and found sound. It does not change, so devices may share it.
type Profile struct{ doc document }

type document struct {
	Pos       textfile.Pos   `yaml:",position"`
	Version   int            `yaml:"version"`
	Ports     portsDoc       `yaml:"ports"`
	Multicast multicastDoc   `yaml:"multicast"`
	Fields    *yamlfile.Node `yaml:"fields"`
	Metadata  *yamlfile.Node `yaml:"metadata"`
	Tables    []tableDoc     `yaml:"tables,required"`
	Ignore    []string       `yaml:"ignore"`
}

type portsDoc struct {
	// Named says that the program's ports are strings, which are the names in the topology.
	Named bool           `yaml:"named"`
	CPU   *yamlfile.Node `yaml:"cpu"`
	Drop  *yamlfile.Node `yaml:"drop"`
}

type multicastDoc struct {
	PruneIngress bool `yaml:"prune-ingress"`
}

type tableDoc struct {
	Pos       textfile.Pos   `yaml:",position"`
	Name      string         `yaml:"name,required"`
	When      *yamlfile.Node `yaml:"when"`
	Otherwise *yamlfile.Node `yaml:"otherwise"`
	Match     *yamlfile.Node `yaml:"match"`
	Default   *yamlfile.Node `yaml:"default"`
	Actions   *yamlfile.Node `yaml:"actions,required"`
}

//go:embed shipped/*.yaml
var shipped embed.FS

// ShippedNames lists the profiles that are built in.
func ShippedNames() []string {
	names, _ := fs.Glob(shipped, "shipped/*.yaml") // the pattern is well formed
	for i, name := range names {
		names[i] = strings.TrimSuffix(strings.TrimPrefix(name, "shipped/"), ".yaml")
	}
	return names
}

// Shipped returns a profile that is built in.
func Shipped(name string) (*Profile, error) {
	data, err := shipped.ReadFile("shipped/" + name + ".yaml")
	if err != nil {
		return nil, textfile.Pos{}.Unknown("profile", name, ShippedNames())
	}
	return Parse("profile "+name, data)
}

// Load reads a profile from a file.
func Load(path string) (*Profile, error) {
	root, err := yamlfile.Load(path)
	if err != nil {
		return nil, err
	}
	return decode(root)
}

// Parse reads a profile. The name is for errors.
func Parse(name string, data []byte) (*Profile, error) {
	root, err := yamlfile.Parse(name, data)
	if err != nil {
		return nil, err
	}
	return decode(root)
}

func decode(root *yamlfile.Node) (*Profile, error) {
	p := new(Profile)
	if err := root.Decode(&p.doc); err != nil {
		return nil, err
	}
	if err := root.Version(version); err != nil {
		return nil, err
	}
	if n := len(p.doc.Tables); n == 0 || n > maxTables {
		return nil, root.Errorf("a profile describes 1 to %d tables, and this one has %d", maxTables, n)
	}
	// Attaching it to a device of no network finds every other fault.
	trial := network.NewTopology()
	device, err := trial.AddDevice("trial")
	if err == nil {
		_, err = p.Attach(trial, device, nil)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}
