// Package repair finds the fewest changes to forwarding that make policies hold.
//
// A repair adds and removes edges in the forwarding graphs of classes of packets. It takes new edges from live links,
// rewrites no header, and is checked by the verifier before it is returned. "Impossible" and "minimal" speak of
// such repairs, and are only said with proof.
package repair

import (
	"context"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair/internal/compress"
	"github.com/interlock-net/interlock/engine/repair/internal/solve"
	"github.com/interlock-net/interlock/engine/verify"
)

// Options limit what a repair may do. With the zero value it may edit every device, and uses no solver.
type Options struct {
	// Solver takes the problems that the graph algorithms do not settle.
	Solver Solver
	// Table returns the table in which a device's forwarding is changed, or false if the device may not be edited.
	// If it is nil, that is the last table that routes the packet by its destination, or else the first.
	Table func(device network.Node) (table network.Table, editable bool)
	// DestinationOnly limits rules to a destination prefix, and choices between ports to equal weights.
	DestinationOnly bool
	// Tolerates picks the policies whose violations need no repair. A repair adds none to them.
	Tolerates func(*policy.Policy) bool
	// Salvage asks, when the verdict is [Impossible], for the edges and changes that repair all that can be repaired.
	// It suits a failure that cannot be refused, such as that of a link.
	Salvage bool
	// Progress, if set, is told how many of the classes have been looked at.
	Progress func(done, total int)
}

// Solver solves mixed integer programs.
type Solver interface {
	// Solve minimises a program in the CPLEX LP format. It returns once ctx ends.
	Solve(ctx context.Context, program []byte) (Solution, error)
}

// Solution is a solver's answer.
type Solution struct {
	// Values holds the variables by name, and is nil if no solution was found. Those that are zero may be left out.
	Values map[string]float64
	// Proven is set if Values is optimal or, where it is nil, if the program has no solution.
	Proven bool
}

// Verdict says whether there is a repair.
type Verdict uint8

// The verdicts.
const (
	Undecided Verdict = iota
	Possible
	Impossible
)

func (v Verdict) String() string { return [...]string{"undecided", "possible", "impossible"}[v] }

// Result is a repair, or why there is none.
type Result struct {
	Verdict Verdict
	// Reason is one clause that explains a verdict other than [Possible], or why a repair is not known to be minimal.
	Reason string
	// Conflict names policies that cannot all hold, if the verdict is [Impossible].
	Conflict []string
	// OnlyUndo is set if the verdict is [Impossible] and only undoing the staged write would help.
	OnlyUndo bool

	// Edges are those added and removed, class by class.
	Edges []Edge
	// Minimal is set if it is proven that no repair has fewer edges.
	Minimal bool
	// Changes make the repair when they are applied in order to the staged state. A new rule is a [network.Insert],
	// and one that takes the place of another is a [network.Modify].
	Changes []network.Change
}

// Cost returns the number of edges added plus those removed. A change of weights alone costs nothing.
func (r Result) Cost() int { return len(r.Edges) }

// Edge says that a node now sends some packets out of a port, or that it no longer does.
type Edge struct {
	Added bool
	// From is a host if what it sends is now dropped on arrival.
	From network.Node
	// Port is [network.NoPort] for a branch that ended the packet.
	Port network.Port
	// In, unless empty, limits the edge to packets that came in on these ports.
	In      []network.Port
	Packets []packet.Match
}

// Repairer repairs the network of a verifier, and leaves the verifier as it found it.
// It is not safe to use the two at once, or either from several goroutines.
type Repairer struct {
	verifier *verify.Verifier
	options  Options
	cache    compress.Cache
	// methods turns some off in tests.
	methods solve.Options
}

// New returns a repairer.
func New(v *verify.Verifier, o Options) *Repairer { return &Repairer{verifier: v, options: o} }

// All repairs every violation of the staged state. When ctx ends, it returns the best repair that it has, if any.
func (r *Repairer) All(ctx context.Context) Result { return r.run(ctx, false) }

// Staged repairs what the staged changes make worse, and leaves older faults alone. It keeps their purpose: an edge
// that a written rule adds stays, one that the changes remove stays out, and a written drop still drops. It deletes
// no rule. It judges the state in which every change has drained, so its changes still need a safe order.
func (r *Repairer) Staged(ctx context.Context) Result { return r.run(ctx, true) }
