// Package demo shows the agent at work on a fat tree of in-memory switches. It needs no root and no files.
// Each scene has a file of its own, and fails unless what it tells has really happened.
package demo

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// scene is one part of the demo. It finds the network as the last scene left it.
type scene struct {
	title string
	play  func(context.Context, *stage) error
}

var scenes = []scene{
	{"Fill the network", fill},
	{"A write that would make a loop", loop},
	{"A write that would open the lab", leak},
	{"A write and a failure that are repaired", repair},
	{"A reroute in the wrong order, which is held", hold},
	{"What the switches hold", audit},
}

const (
	arity = 4
	// lab holds the addresses of the last pod, which the others must not reach.
	lab = "10.3.0.0/16"
	// labSubnet is the part of it that the scenes meddle with.
	labSubnet = "10.3.0.0/24"
)

const policies = `version: 1
groups:
  offices: ["h0-*", "h1-*", "h2-*"]
  lab: ["h3-*"]
policies:
  - {name: no-loops, kind: loop-free}
  - {name: no-holes, kind: black-hole-free}
  - {name: offices-connected, among: offices}
  - {name: lab-is-private, from: offices, to: lab, paths: 0}
`

// stage is what the scenes share.
type stage struct {
	*testbed.Bed
	tree *fattree.Tree
	out  io.Writer
}

// Run plays every scene.
func Run(ctx context.Context, out io.Writer) error {
	tree, wiring, err := testbed.FatTree(arity)
	if err != nil {
		return err
	}
	bed, err := testbed.Start(ctx, testbed.Options{Network: wiring, Policy: policies})
	if err != nil {
		return err
	}
	defer bed.Close()
	s := &stage{bed, tree, out}
	fmt.Fprintf(out, "A controller talks P4Runtime to a fat tree of %d switches and %d hosts, and Interlock stands between.\n",
		len(bed.Switches), len(tree.Hosts))
	fmt.Fprintf(out, "The policy file:\n\n")
	for line := range strings.Lines(policies) {
		s.say("%s", strings.TrimSuffix(line, "\n"))
	}
	for i, scene := range scenes {
		fmt.Fprintf(out, "\n%d. %s\n", i+1, scene.title)
		if err := scene.play(ctx, s); err != nil {
			return fmt.Errorf("%s: %w", scene.title, err)
		}
	}
	return nil
}

func (s *stage) say(format string, args ...any) { fmt.Fprintf(s.out, "   "+format+"\n", args...) }

// refused sends an update that the named policy must refuse, and shows what the controller is told.
func (s *stage) refused(ctx context.Context, device string, update *p4v1.Update, policy string) error {
	before := s.Switches[device].History()
	err := s.Clients[device].Send(ctx, update)
	slots, listed := entry.Slots(err, 1)
	switch {
	case !listed:
		return err
	case codes.Code(slots[0].GetCanonicalCode()) != codes.FailedPrecondition || !strings.Contains(slots[0].GetMessage(), policy):
		return fmt.Errorf("%s should have refused the write, but the answer is %v", policy, slots[0])
	case !slices.Equal(before, s.Switches[device].History()):
		return fmt.Errorf("the refused write reached %s", device)
	}
	s.say("Refused with FAILED_PRECONDITION: %s", slots[0].GetMessage())
	s.say("It never reached %s.", device)
	return nil
}
