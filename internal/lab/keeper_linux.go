package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// firstAgentPort is where the agent of a kept lab serves its first device.
const firstAgentPort = 9551

// Description tells other processes of a lab that is up.
type Description struct {
	Version int    `json:"version"`
	Name    string `json:"name"`
	// Agent is the configuration of an agent that guards every device.
	Agent   string                     `json:"agent"`
	Nodes   map[string]NodeDescription `json:"nodes"`
	LeftOut []string                   `json:"left_out"`
}

// NodeDescription is a node of a [Description].
type NodeDescription struct {
	Namespace string   `json:"netns"`
	Addresses []string `json:"addresses,omitempty"`
	// Listen is where the agent will serve a device.
	Listen string `json:"listen,omitempty"`
}

// Keep builds a lab under a name, calls ready, and keeps the lab up until ctx ends.
func Keep(ctx context.Context, name string, doc *format.Document, options Options, ready func(Description) error) error {
	f, err := claim(name)
	if err != nil {
		return err
	}
	defer f.release()
	if err := format.Save(filepath.Join(f.path, networkFile), &format.Document{Network: doc.Network}); err != nil {
		return err
	}
	l, err := Up(ctx, doc.Network, options)
	if err != nil {
		return err
	}
	defer l.Close()
	d, port := Description{Version: 1, Name: name, Agent: filepath.Join(f.path, agentFile), Nodes: map[string]NodeDescription{}}, firstAgentPort
	d.LeftOut = append([]string{}, l.LeftOut...)
	for _, n := range l.Nodes {
		node := NodeDescription{Namespace: n.Path()}
		for _, a := range n.Addresses {
			node.Addresses = append(node.Addresses, a.String())
		}
		if !n.Host {
			node.Listen, port = fmt.Sprint("127.0.0.1:", port), port+1
		}
		d.Nodes[n.Name] = node
	}
	config := "version: 1\nnetwork: " + networkFile + "\n" + l.AgentDevices(func(n *Node) string { return "listen: " + d.Nodes[n.Name].Listen })
	described, err := json.Marshal(d)
	// The description comes last and whole, for it tells others that the lab is ready.
	nodes := filepath.Join(f.path, nodesFile)
	err = errors.Join(err, os.WriteFile(d.Agent, []byte(config), 0o600), os.WriteFile(nodes+".new", described, 0o600), os.Rename(nodes+".new", nodes))
	if err == nil {
		err = ready(d)
	}
	if err == nil {
		<-ctx.Done()
	}
	return err
}

// ErrNotUp says that there is no lab of a name.
var ErrNotUp = errors.New("is not up")

// kept is a lab that another process keeps.
type kept struct {
	*folder
	keeper int
}

func find(name string) (*kept, error) {
	path, err := folderOf(name)
	if err != nil {
		return nil, err
	}
	sweep()
	lock, err := os.Open(filepath.Join(path, lockFile))
	if err == nil {
		if keeper := holder(lock); keeper != 0 {
			return &kept{&folder{path, lock}, keeper}, nil
		}
		err = errors.Join(fs.ErrNotExist, lock.Close())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the lab %q %w", name, ErrNotUp)
	}
	return nil, needsRoot(err)
}

func (k *kept) isUp() bool { return holder(k.lock) == k.keeper }

func (k *kept) forget() { _ = k.lock.Close() } // it was only read

// Down ends a lab, and returns when it has gone.
func Down(ctx context.Context, name string) error {
	k, err := find(name)
	if err != nil {
		return err
	}
	defer sweep()
	defer k.forget()
	// This is a handle on the process itself, so a signal cannot reach another that has got its id since.
	keeper, err := os.FindProcess(k.keeper)
	if err != nil {
		return err
	}
	const grace = 5 * time.Second
	signal := os.Signal(syscall.SIGTERM)
	for began := time.Now(); k.isUp(); {
		if time.Since(began) > grace {
			signal = os.Kill
		}
		if err := keeper.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
			return needsRoot(err)
		}
		if err := pause(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func (k *kept) namespace(node string) (*os.File, error) {
	var d Description
	data, err := os.ReadFile(filepath.Join(k.path, nodesFile))
	if err != nil || json.Unmarshal(data, &d) != nil || d.Version != 1 {
		return nil, errors.New("the lab is not ready")
	}
	n, known := d.Nodes[node]
	if !known {
		return nil, textfile.Pos{}.Unknown("device or host", node, slices.Sorted(maps.Keys(d.Nodes)))
	}
	namespace, err := os.Open(n.Namespace)
	if err == nil && !k.isUp() { // the path may have been another process's by then
		return nil, errors.Join(errors.New("the lab has gone down"), namespace.Close())
	}
	return namespace, needsRoot(err)
}

// Exec runs a command in the namespace of a node, and passes signals on to it. It is killed if the lab goes down.
func Exec(name, node string, cmd *exec.Cmd, signals <-chan os.Signal) error {
	k, err := find(name)
	if err != nil {
		return err
	}
	defer k.forget()
	namespace, err := k.namespace(node)
	if err != nil {
		return err
	}
	defer func() { _ = namespace.Close() }() // it was only read
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started, ended := make(chan error), make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that nothing else runs in the namespace
		err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			err = cmd.Start()
		}
		if started <- err; err == nil {
			ended <- cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	for look := time.Tick(50 * time.Millisecond); ; {
		select {
		case err := <-ended:
			return err
		case signal := <-signals:
			_ = cmd.Process.Signal(signal) // it may just have ended
		case <-look:
			if !k.isUp() {
				_ = cmd.Process.Kill()
			}
		}
	}
}
