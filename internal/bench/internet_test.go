package bench_test

import (
	"iter"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/internal/textfile"
)

const (
	dimensions = 4
	routers    = 1 << dimensions
	// exitSets is enough for well over a thousand behaviours in each family.
	exitSets = 2048
)

// internet is a hypercube of 16 routers that each hold a route for every prefix. A prefix has a random set
// of exits, unrelated to that of its neighbours in the table, and each router sends it towards the nearest.
type internet struct {
	*network.Topology
	prefixes []netip.Prefix
	// forward holds, for each router, an action for each dimension and then the one that leaves the network.
	forward [routers][dimensions + 1]*network.Action
	ways    [exitSets][routers]*network.Action
}

func fullTable(tb testing.TB) []netip.Prefix {
	text, err := textfile.Read(testenv.Data(tb, "bgp", "prefixes.txt.gz"))
	check(tb, err)
	const size = 1_062_046
	prefixes := make([]netip.Prefix, 0, size)
	for _, words := range textfile.Records(text) {
		prefixes = append(prefixes, netip.MustParsePrefix(words[0]))
	}
	if len(prefixes) != size {
		tb.Fatalf("the table has %d prefixes, want %d", len(prefixes), size)
	}
	return prefixes
}

// sample returns n prefixes from all over the table.
func sample(prefixes []netip.Prefix, n int) []netip.Prefix {
	chosen := make([]netip.Prefix, n)
	for i := range chosen {
		chosen[i] = prefixes[int64(i)*int64(len(prefixes))/int64(n)]
	}
	return chosen
}

func newInternet(tb testing.TB, prefixes []netip.Prefix) *internet {
	n := &internet{Topology: network.NewTopology(), prefixes: prefixes}
	for r := range routers {
		device, err := n.AddDevice("r" + strconv.Itoa(r))
		check(tb, err)
		for d := range n.forward[r] {
			n.forward[r][d] = network.Forward(n.AddPort(device, strconv.Itoa(d)))
		}
		n.MarkExternal(n.forward[r][dimensions].Port)
		for d := range dimensions {
			if other := r ^ 1<<d; other < r {
				n.Link(n.forward[r][d].Port, n.forward[other][d].Port)
			}
		}
	}
	random := rand.New(rand.NewPCG(1, 1))
	for i := range n.ways {
		exits := random.Perm(routers)[:2+random.IntN(4)]
		for r := range routers {
			nearest := slices.MinFunc(exits, func(a, b int) int { return bits.OnesCount(uint(a^r)) - bits.OnesCount(uint(b^r)) })
			n.ways[i][r] = n.forward[r][min(bits.TrailingZeros(uint(nearest^r)), dimensions)]
		}
	}
	return n
}

func (n *internet) route(router int, dst netip.Prefix, action *network.Action) network.Rule {
	return network.Rule{Table: n.Node(network.Node(router)).Tables[0], Priority: int32(dst.Bits()), Match: packet.Match{Dst: dst}, Action: action}
}

func (n *internet) way(prefix int) *[routers]*network.Action {
	return &n.ways[uint64(prefix)*0x9e3779b97f4a7c15>>32%exitSets]
}

func (n *internet) rules() iter.Seq[network.Rule] {
	return func(yield func(network.Rule) bool) {
		for i, dst := range n.prefixes {
			for router, action := range n.way(i) {
				if !yield(n.route(router, dst, action)) {
					return
				}
			}
		}
	}
}

// verified loads every route and audits the result.
func (n *internet) verified(tb testing.TB, policies ...policy.Policy) *verify.Verifier {
	v := verify.New(n.Topology)
	check(tb, v.LoadFrom(n.rules()))
	check(tb, v.SetPolicies(policies))
	if verdict := v.Audit(nil).Verdict(); verdict != verify.Holds {
		tb.Fatalf("the table's verdict is %v", verdict)
	}
	return v
}

// reroutes returns changes that each make a router an exit for a random prefix, which cannot cause a loop,
// and after them the changes that take these back.
func (n *internet) reroutes(count int) []network.Change {
	random := rand.New(rand.NewPCG(2, 2))
	changes := make([]network.Change, 2*count)
	for i := 0; i < count; {
		prefix, router := random.IntN(len(n.prefixes)), random.IntN(routers)
		if old, exit := n.way(prefix)[router], n.forward[router][dimensions]; old != exit {
			changes[i] = network.Change{Op: network.Modify, Rule: n.route(router, n.prefixes[prefix], exit)}
			changes[count+i] = network.Change{Op: network.Modify, Rule: n.route(router, n.prefixes[prefix], old)}
			i++
		}
	}
	return changes
}
