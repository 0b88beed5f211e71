package config

import (
	"bytes"

	"github.com/interlock-net/interlock/ebpf"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Flush says how the agent learns that old packets have left. See docs/flush.md.
type Flush struct {
	// TimerOnly keeps the probes off.
	TimerOnly bool
	// Remote lists the devices that other agents probe, and Key is what all of them sign markers with.
	Remote []RemoteDevice
	Key    []byte
}

// RemoteDevice is a device that another agent probes.
type RemoteDevice struct {
	Pos  textfile.Pos
	Name string
}

type flushDoc struct {
	By     *yamlfile.Node   `yaml:"by"`
	Key    *yamlfile.Node   `yaml:"key"`
	Remote []*yamlfile.Node `yaml:"remote"`
}

func (r *reader) flush(n *yamlfile.Node) (f Flush, err error) {
	if n == nil {
		return f, nil
	}
	var doc flushDoc
	if err := decodeFilled(n, &doc); err != nil {
		return f, err
	}
	if f.TimerOnly, err = isSecond(doc.By, "way to flush", "probes", "timer"); err != nil {
		return f, err
	}
	for _, item := range doc.Remote {
		name, err := item.Text()
		if err != nil {
			return f, err
		}
		f.Remote = append(f.Remote, RemoteDevice{item.Pos, name})
	}
	if doc.Key != nil {
		f.Key, err = r.markerKey(doc.Key)
	} else if len(f.Remote) > 0 {
		err = n.Get("remote").Errorf("markers to other agents need a key").WithFix("set key to a file that all the agents have a copy of")
	}
	return f, err
}

func (r *reader) markerKey(n *yamlfile.Node) ([]byte, error) {
	name, err := n.Text()
	if err != nil {
		return nil, err
	}
	if r.path(name) == "" {
		return nil, n.Errorf("the name of the key file is empty")
	}
	key, err := textfile.Read(r.path(name))
	if err != nil {
		return nil, n.Wrap(err)
	}
	if key = bytes.TrimSpace(key); len(key) < ebpf.MinKeySize {
		return nil, n.Errorf("the key in %s has %d bytes, and needs %d", name, len(key), ebpf.MinKeySize).
			WithFix("make one with: head -c 32 /dev/urandom | base64")
	}
	return key, nil
}
