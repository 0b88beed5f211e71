// Package config reads the agent's configuration file, and the files that it names. See docs/agent.md.
package config

import (
	"crypto/tls"
	"path/filepath"
	"strings"
	"time"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/p4/profile"
)

const version = 1

// The defaults.
const (
	defaultDrain   = 50 * time.Millisecond
	defaultWait    = 2 * time.Second
	defaultTimeout = 10 * time.Second
)

// Config is a configuration that has been checked, as far as it can be without the network.
type Config struct {
	// Network, Policy and Failures are paths. The last two may be empty.
	Network, Policy, Failures string
	NoHairpin                 bool
	Observe, PassUndecided    bool
	Drain, MaxWait, Timeout   time.Duration
	Endpoints                 []*Endpoint
	// Places holds, by name, the devices whose ports are on this machine.
	Places map[string]Place
	Flush  Flush
	Linux  []*Linux
	BGP    []*BGP
	// API is nil unless the agent serves its own API.
	API    *Endpoint
	Hold   Hold
	Repair Repair
	// Data is the folder for what no device holds.
	Data string
}

// Endpoint is one P4Runtime server and the address at which the agent stands for it.
type Endpoint struct {
	Pos            textfile.Pos
	Listen, Target string
	// ListenTLS and TargetTLS are nil for plain text.
	ListenTLS, TargetTLS *tls.Config
	Devices              []Device

	listenTLS listenTLSDoc
	targetTLS targetTLSDoc
}

// Device is a guarded device.
type Device struct {
	Pos     textfile.Pos
	Name    string
	ID      uint64
	Profile *profile.Profile
	Ports   map[string]uint32
}

type document struct {
	Version   int            `yaml:"version"`
	Network   string         `yaml:"network,required"`
	Policy    string         `yaml:"policy"`
	Failures  string         `yaml:"failures"`
	NoHairpin bool           `yaml:"no-hairpin"`
	Mode      *yamlfile.Node `yaml:"mode"`
	Undecided *yamlfile.Node `yaml:"undecided"`
	Drain     time.Duration  `yaml:"drain"`
	MaxWait   *time.Duration `yaml:"max-wait"`
	Timeout   time.Duration  `yaml:"timeout"`
	Flush     *yamlfile.Node `yaml:"flush"`
	Devices   *yamlfile.Node `yaml:"devices,required"`
	API       *yamlfile.Node `yaml:"api"`
	Repair    *yamlfile.Node `yaml:"repair"`
	Data      string         `yaml:"data"`
	Hold      *yamlfile.Node `yaml:"hold"`
}

type deviceDoc struct {
	Listen    *yamlfile.Node    `yaml:"listen,required"`
	Target    *yamlfile.Node    `yaml:"target,required"`
	DeviceID  uint64            `yaml:"device-id"`
	Profile   *yamlfile.Node    `yaml:"profile,required"`
	Ports     map[string]uint32 `yaml:"ports"`
	ListenTLS *listenTLSDoc     `yaml:"listen-tls"`
	TargetTLS *targetTLSDoc     `yaml:"target-tls"`
	BGP       *yamlfile.Node    `yaml:"bgp"`

	Netns      *yamlfile.Node `yaml:"netns"`
	Interfaces *yamlfile.Node `yaml:"interfaces"`
}

// Load reads a configuration file. The paths in it are relative to its folder.
func Load(path string) (*Config, error) {
	data, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse reads the content of the configuration file at path.
func Parse(path string, data []byte) (*Config, error) {
	root, err := yamlfile.Parse(path, data)
	if err != nil {
		return nil, err
	}
	doc := document{Drain: defaultDrain, Timeout: defaultTimeout}
	if err := decodeFilled(root, &doc); err != nil {
		return nil, err
	}
	if err := root.Version(version); err != nil {
		return nil, err
	}
	r := reader{folder: filepath.Dir(path), profiles: map[string]*profile.Profile{}}
	c := &Config{
		Network: r.path(doc.Network), Policy: r.path(doc.Policy), Failures: r.path(doc.Failures),
		NoHairpin: doc.NoHairpin, Drain: doc.Drain, MaxWait: defaultWait + 2*doc.Drain, Timeout: doc.Timeout,
	}
	if c.Network == "" {
		return nil, root.Get("network").Errorf("the name of the network file is empty")
	}
	if doc.MaxWait != nil {
		c.MaxWait = *doc.MaxWait
	}
	for _, key := range []string{"drain", "max-wait", "timeout"} {
		if d, err := root.Get(key).Duration(); err == nil && d > time.Hour {
			return nil, root.Get(key).Errorf("%s is %v, and the limit is an hour", key, d)
		}
	}
	if c.Timeout == 0 {
		return nil, root.Get("timeout").Errorf("timeout cannot be zero")
	}
	if c.Observe, err = isSecond(doc.Mode, "mode", "enforce", "observe"); err != nil {
		return nil, err
	}
	if c.PassUndecided, err = isSecond(doc.Undecided, "answer", "reject", "pass"); err != nil {
		return nil, err
	}
	if c.Flush, err = r.flush(doc.Flush); err != nil {
		return nil, err
	}
	devices, err := doc.Devices.Entries()
	if err != nil {
		return nil, err
	}
	if len(devices) == 0 {
		return nil, doc.Devices.Errorf("there is no device to guard")
	}
	for _, e := range devices {
		if err := r.addDevice(c, e); err != nil {
			return nil, err
		}
	}
	if err := r.api(c, doc.API); err != nil {
		return nil, err
	}
	if c.Hold, err = readHold(doc.Hold); err != nil {
		return nil, err
	}
	if c.Repair, err = readRepair(doc.Repair); err != nil {
		return nil, err
	}
	c.Data = r.dataFolder(path, doc.Data)
	return c, nil
}

// decodeFilled refuses keys without a value, lest a forgotten one turn off the policies or TLS.
func decodeFilled(n *yamlfile.Node, target any) error {
	if err := n.Decode(target); err != nil {
		return err
	}
	entries, err := n.Entries()
	for _, e := range entries {
		if e.Value.Kind() == yamlfile.Null {
			return e.Key.Errorf("%q has no value", e.Name).WithFix("give it one, or leave it out")
		}
	}
	return err
}

// isSecond reads one of two words, of which the first is the default.
func isSecond(n *yamlfile.Node, what, first, second string) (bool, error) {
	if n == nil {
		return false, nil
	}
	choice, err := n.Choice(what, first, second)
	return choice == 1, err
}

type reader struct {
	folder   string
	profiles map[string]*profile.Profile
}

func (r *reader) path(name string) string {
	if name = strings.TrimSpace(name); name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(r.folder, name)
}

func (r *reader) addDevice(c *Config, e yamlfile.Entry) (err error) {
	if e.Value.Kind() == yamlfile.Null {
		return e.Key.Errorf("device %s needs listen, target and profile", e.Name)
	}
	if isLinux(e.Value) {
		return r.addLinux(c, e)
	}
	doc := deviceDoc{DeviceID: 1}
	if err := decodeFilled(e.Value, &doc); err != nil {
		return err
	}
	device := Device{Pos: e.Key.Pos, Name: e.Name, ID: doc.DeviceID, Ports: doc.Ports}
	if device.Profile, err = r.profile(doc.Profile); err != nil {
		return err
	}
	if err := r.place(c, e, doc.Netns, doc.Interfaces, false); err != nil {
		return err
	}
	endpoint := &Endpoint{Pos: doc.Listen.Pos, Devices: []Device{device}}
	if endpoint.Listen, err = address(doc.Listen, 0); err != nil {
		return err
	}
	if endpoint.Target, err = address(doc.Target, 1); err != nil {
		return err
	}
	if err := r.secure(endpoint, doc.ListenTLS, doc.TargetTLS); err != nil {
		return err
	}
	if err := r.bgp(c, e.Name, doc.BGP); err != nil {
		return err
	}
	return c.add(endpoint)
}

// profile takes a name without a dot or a slash for that of a shipped profile.
func (r *reader) profile(n *yamlfile.Node) (*profile.Profile, error) {
	name, err := n.Text()
	if name = strings.TrimSpace(name); err != nil || r.profiles[name] != nil {
		return r.profiles[name], err
	}
	if strings.ContainsAny(name, `./\`) {
		r.profiles[name], err = profile.Load(r.path(name))
	} else if r.profiles[name], err = profile.Shipped(name); err != nil {
		err = n.Unknown("profile", name, profile.ShippedNames())
	}
	return r.profiles[name], err
}
