// Package testbed runs in-memory switches, an agent before them and a controller for each, all in one process
// and over real gRPC on the loopback address. The demo and the agent's tests stand on it.
package testbed

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/plugins/format"
)

// Options describe a bed.
type Options struct {
	// Network and Policy are the content of those files. Policy may be empty.
	Network, Policy string
	// Profile is the name of a shipped profile or of one of Files. The default is "basic".
	Profile string
	// Settings is more lines of the agent's configuration, and Files is more files beside it.
	Settings string
	Files    map[string]string
	// Switch describes every switch. Without a P4Info it runs [Basic], unless NoPipeline is set.
	Switch     memswitch.Options
	NoPipeline bool
	// Prepare, if set, is called for each switch before the agent starts.
	Prepare func(name string, sw *memswitch.Switch) error
	Agent   agent.Options
}

// Bed is a running network with every device guarded.
type Bed struct {
	Agent *agent.Agent
	// Folder holds agent.yaml, network.yaml, policy.yaml and the other files.
	Folder   string
	Switches map[string]*memswitch.Switch
	// Clients holds the primary controller of each device. It talks to the agent.
	Clients map[string]*Client
}

// Start starts a bed. Its controllers stay primary as long as ctx lives.
func Start(ctx context.Context, options Options) (*Bed, error) {
	folder, err := os.MkdirTemp("", "interlock-")
	if err != nil {
		return nil, err
	}
	b := &Bed{Folder: folder, Switches: map[string]*memswitch.Switch{}, Clients: map[string]*Client{}}
	if err := b.start(ctx, options); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Bed) start(ctx context.Context, options Options) error {
	devices, err := b.startSwitches(options)
	if err != nil {
		return err
	}
	config := "version: 1\nnetwork: network.yaml\n" + options.Settings + "\ndevices:\n" + devices
	files := map[string]string{"network.yaml": options.Network, "agent.yaml": config}
	if options.Policy != "" {
		files["policy.yaml"], files["agent.yaml"] = options.Policy, config+"policy: policy.yaml\n"
	}
	for _, group := range []map[string]string{files, options.Files} {
		for name, content := range group {
			if err := b.WriteFile(name, content); err != nil {
				return err
			}
		}
	}
	if b.Agent, err = agent.Start(ctx, filepath.Join(b.Folder, "agent.yaml"), options.Agent); err != nil {
		return err
	}
	for name := range b.Switches {
		client, err := Dial(b.Agent.Address(name))
		if err != nil {
			return err
		}
		b.Clients[name] = client
		if _, err := client.Arbitrate(ctx, Bid(1)); err != nil {
			return fmt.Errorf("becoming the primary of %s: %w", name, err)
		}
	}
	return nil
}

// startSwitches returns the lines that configure them.
func (b *Bed) startSwitches(options Options) (string, error) {
	doc, err := format.Parse("network.yaml", []byte(options.Network), format.Options{})
	if err != nil {
		return "", err
	}
	if options.Switch.P4Info == nil && !options.NoPipeline {
		options.Switch.P4Info = Basic()
	}
	var lines strings.Builder
	for n := range network.Node(doc.Nodes()) {
		node := doc.Node(n)
		if node.Host {
			continue
		}
		sw, err := memswitch.Start(options.Switch)
		if err != nil {
			return "", err
		}
		b.Switches[node.Name] = sw
		if options.Prepare != nil {
			if err := options.Prepare(node.Name, sw); err != nil {
				return "", err
			}
		}
		fmt.Fprintf(&lines, "  %q: {listen: '127.0.0.1:0', target: %q, profile: %q}\n", node.Name, sw.Addr(), cmp.Or(options.Profile, "basic"))
	}
	return lines.String(), nil
}

// WriteFile puts a file beside the agent's configuration.
func (b *Bed) WriteFile(name, content string) error {
	return os.WriteFile(filepath.Join(b.Folder, name), []byte(content), 0o600)
}

// Close stops everything and removes the folder.
func (b *Bed) Close() {
	for _, c := range b.Clients {
		_ = c.Conn.Close() // it fails only if it is closed already
	}
	if b.Agent != nil {
		b.Agent.Close()
	}
	for _, sw := range b.Switches {
		sw.Close()
	}
	_ = os.RemoveAll(b.Folder) // what is left is in the temporary folder
}
