package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

// pathValue refuses an empty path: an unset shell variable must not quietly turn into fewer checks.
type pathValue string

func (p *pathValue) String() string { return string(*p) }
func (p *pathValue) Type() string   { return "string" }

func (p *pathValue) Set(text string) error {
	switch {
	case text == "":
		return errors.New("the file name is empty")
	case *p != "":
		return errors.New("only one file can be given")
	}
	*p = pathValue(text)
	return nil
}

func addPolicyFlag(cmd *cobra.Command) *string {
	path := new(string)
	cmd.Flags().VarP((*pathValue)(path), "policy", "p", "the policy `FILE`")
	return path
}

// loadPolicies reads a policy file. No path means loop freedom.
func loadPolicies(path string, t *network.Topology) ([]policy.Policy, error) {
	if path == "" {
		return []policy.Policy{{Name: "loop-free", Kind: policy.LoopFree}}, nil
	}
	return policyfile.Load(path, t)
}

// newVerifier returns a verifier that holds a document's rules, committed.
func newVerifier(cmd *cobra.Command, doc *format.Document, policies []policy.Policy) (*verify.Verifier, error) {
	loading := startProgress(cmd, "loading "+counted(len(doc.Rules), "rule"))
	defer loading.stop()
	v := verify.New(doc.Topology)
	if err := v.Load(doc.Rules); err != nil {
		return nil, err
	}
	return v, v.SetPolicies(policies)
}

// stateFlags choose a network and the moment in its updates to look at.
type stateFlags struct {
	*networkFlags
	after *uint
}

func addStateFlags(cmd *cobra.Command) stateFlags {
	return stateFlags{addNetworkFlags(cmd), cmd.Flags().Uint("after", 0, "use the state after the first `N` updates that replay would apply")}
}

// open loads that state, with the policies that the function returns for its topology.
func (f stateFlags) open(cmd *cobra.Command, path string, policies func(*network.Topology) ([]policy.Policy, error)) (*verify.Verifier, sizeJSON, error) {
	f.Replay = cmd.Flags().Changed("after")
	doc, err := f.load(cmd, path)
	if err != nil {
		return nil, sizeJSON{}, err
	}
	size := measure(doc)
	wanted, err := policies(doc.Topology)
	if err != nil {
		return nil, size, err
	}
	var updates format.Updates = format.UpdateList{}
	if f.Replay {
		updates = takeUpdates(cmd, doc)
	}
	if *f.after > uint(updates.Len()) {
		return nil, size, fmt.Errorf("--after %d: %s has only %s", *f.after, path, counted(updates.Len(), "update"))
	}
	v, err := newVerifier(cmd, doc, nil)
	if err != nil {
		return nil, size, err
	}
	var changes []network.Change
	for i := range int(*f.after) {
		changes = updates.Append(changes[:0], i)
		if err := v.Apply(changes...); err != nil {
			return nil, size, fmt.Errorf("%s: update %d: %w", path, i+1, err)
		}
		v.Commit()
	}
	size.Rules = v.Stats().Rules
	return v, size, v.SetPolicies(wanted)
}

// takeUpdates returns a document's updates. If it has none, its rules are taken out and become inserts.
func takeUpdates(cmd *cobra.Command, doc *format.Document) format.Updates {
	if doc.Updates != nil {
		return doc.Updates
	}
	note(cmd, "the network lists no updates, so its rules are inserted one by one")
	rules := doc.Rules
	doc.Rules = nil
	return inserts(rules)
}

type inserts []network.Rule

func (rules inserts) Len() int { return len(rules) }

func (rules inserts) Append(dst []network.Change, i int) []network.Change {
	return append(dst, network.Change{Op: network.Insert, Rule: rules[i]})
}
