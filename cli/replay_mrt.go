package cli

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/ibgp"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

type mrtJSON struct {
	Files         []mrtFileJSON `json:"files"`
	Peers         []mrtPeerJSON `json:"peers"`
	Prefixes      int           `json:"prefixes"`
	Announcements int           `json:"announcements"`
	Withdrawals   int           `json:"withdrawals"`
	SessionsLost  int           `json:"sessions_lost"`
	// StartingVerdict is that of the state before the first update, whose faults no update is blamed for.
	StartingVerdict string `json:"starting_verdict"`
}

type mrtFileJSON struct {
	File      string `json:"file"`
	Records   int    `json:"records"`
	Unread    int    `json:"unread_records"`
	Truncated bool   `json:"truncated"`
}

type mrtPeerJSON struct {
	Address netip.Addr `json:"address"`
	AS      uint32     `json:"as"`
	Router  string     `json:"router"`
	Port    string     `json:"port"`
}

func (f *mrtFlags) replay(cmd *cobra.Command, doc *format.Document, policyPath string) (*replayJSON, error) {
	result := newReplay()
	result.MRT = &mrtJSON{}
	mesh, err := f.newMesh(cmd, doc, result.MRT)
	if err != nil {
		return nil, err
	}
	policies, err := loadPolicies(policyPath, doc.Topology)
	if err != nil {
		return nil, err
	}
	v, err := newVerifier(cmd, doc, policies)
	if err != nil {
		return nil, err
	}
	if err := result.MRT.start(cmd, v, mesh); err != nil {
		return nil, err
	}
	replaying := startProgress(cmd, "replaying BGP events")
	defer replaying.stop()
	for step := range mesh.Steps() {
		replaying.set(step.Done, step.Total)
		size := 1
		if f.converged {
			size = len(step.Changes)
		}
		for changes := range slices.Chunk(step.Changes, size) {
			witness, err := result.apply(v, changes)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", step.Cause, err)
			}
			if witness != nil {
				witness.Cause = step.Cause.String()
			}
		}
	}
	return result.finish(), nil
}

// newMesh reads every file, so that none is found malformed halfway through the replay.
func (f *mrtFlags) newMesh(cmd *cobra.Command, doc *format.Document, described *mrtJSON) (*ibgp.Mesh, error) {
	borders, err := f.parseBorders(doc.Topology)
	if err != nil {
		return nil, err
	}
	trace := &ibgp.Trace{}
	var previous time.Time
	for _, path := range f.files {
		file, err := readMRT(cmd, trace, path)
		if err != nil {
			return nil, err
		}
		if file.Records > 0 {
			if file.Start.Before(previous) {
				note(cmd, "%s starts earlier than the file before it: files are replayed in the order given", path)
			}
			previous = file.Start
		}
		described.Files = append(described.Files, mrtFileJSON{path, file.Records, file.Unread, file.Truncated})
	}
	mesh, err := ibgp.New(doc.Network, trace, borders)
	if err != nil {
		return nil, err
	}
	described.Prefixes, described.SessionsLost = trace.Prefixes(), trace.SessionsLost
	described.Announcements, described.Withdrawals = trace.Announcements, trace.Withdrawals
	for _, s := range mesh.Sessions() {
		described.Peers = append(described.Peers, mrtPeerJSON{s.Address, s.AS, doc.Node(s.Router).Name, doc.Port(s.Port).Name})
	}
	if doc.Updates != nil {
		note(cmd, "the network's own updates are left out")
	}
	noteCutOff(cmd, doc.Topology, mesh.CutOff())
	return mesh, nil
}

func noteCutOff(cmd *cobra.Command, t *network.Topology, routers []network.Node) {
	var names []string
	for _, r := range routers {
		names = append(names, t.Node(r).Name)
	}
	if len(names) > 0 {
		note(cmd, "no point-to-point links lead to a border router from these, so they get no routes: %s", someOf(names))
	}
}

func readMRT(cmd *cobra.Command, trace *ibgp.Trace, path string) (ibgp.File, error) {
	content, err := os.Open(path)
	if err != nil {
		return ibgp.File{}, err
	}
	defer func() { _ = content.Close() }() // it was only read
	if info, err := content.Stat(); err == nil && info.IsDir() {
		return ibgp.File{}, textfile.Pos{File: path}.Errorf("this is a folder").WithFix("name the MRT files in it")
	}
	reading := startProgress(cmd, "reading "+textfile.Printable(path))
	file, err := trace.Add(path, content)
	reading.stop()
	switch {
	case err != nil:
		return file, err
	case file.Truncated:
		note(cmd, "warning: %s is truncated: using %s, and leaving out %s of a partial one",
			path, counted(file.Records, "whole record"), counted(file.Partial, "byte"))
	case file.Records == 0:
		note(cmd, "%s is empty", path)
	}
	if file.Unread > 0 {
		note(cmd, "%s: passed over %s of other protocols or families, or sent by the collector", path, counted(file.Unread, "record"))
	}
	return file, nil
}

// start loads the table dumps, and tells of the faults that are there before any update.
func (m *mrtJSON) start(cmd *cobra.Command, v *verify.Verifier, mesh *ibgp.Mesh) error {
	loading := startProgress(cmd, "loading the starting state")
	defer loading.stop()
	if err := v.LoadFrom(mesh.Start()); err != nil {
		return err
	}
	report := v.Audit(nil)
	loading.stop()
	if m.StartingVerdict = report.Verdict().String(); report.Verdict() != verify.Holds {
		note(cmd, "before the first update the verdict is already %s: %s", m.StartingVerdict, v.Summary(worstOf(report)[0]))
	}
	return nil
}

func (m *mrtJSON) print(cmd *cobra.Command, limit uint) {
	printf(cmd, "%s and %s from %s:\n", counted(m.Announcements, "announcement"), counted(m.Withdrawals, "withdrawal"), counted(len(m.Peers), "peer"))
	chosen := shown(m.Peers, limit)
	for _, p := range chosen {
		printf(cmd, "  %s (AS%d) at %s\n", p.Address, p.AS, p.Router)
	}
	if len(chosen) < len(m.Peers) {
		printf(cmd, "  and %s more\n", thousands(len(m.Peers)-len(chosen)))
	}
}
