package reroute

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
)

// Diamond returns a problem like those of McClurg et al., "Efficient Synthesis of Network Updates". In a small-world
// network, half as large again as the number of switches that change, a flow moves from one side of a cycle to
// the other. It must pass so many waypoints in order, each of which has one instance on either side.
//
// With opposite, a second flow runs the other way and moves to the side that the first leaves.
// Then the devices have no order, but their rules do.
func Diamond(changing, waypoints int, opposite bool, seed uint64) *Problem {
	rng, p := rand.New(rand.NewPCG(seed, 0)), NewProblem()
	// The cycle takes steps of one or two along a ring. All its switches change, except perhaps the last of the path.
	length := changing
	if !opposite {
		length++
	}
	size, steps := length+length/2, slices.Repeat([]int{1}, length)
	for _, i := range rng.Perm(length)[:size-length] {
		steps[i] = 2
	}
	name := func(i int) string { return "s" + strconv.Itoa(i%size) }
	for i := range size {
		p.Link(name(i), name(i+1))
		p.Link(name(i), name(i+2))
		if rng.IntN(10) == 0 {
			p.Link(name(i), name(i+1+rng.IntN(size-1)))
		}
	}
	cycle, at := []string{name(0)}, 0
	for _, step := range steps {
		at += step
		cycle = append(cycle, name(at))
	}
	left, right := cycle[:length/2+1], reversed(cycle[length/2:])
	move := func(from, to []string) {
		var via [][]network.Node
		for i := 1; i <= waypoints; i++ {
			via = append(via, p.Nodes(from[i*len(from)/(waypoints+1)], to[i*len(to)/(waypoints+1)]))
		}
		p.Move(from, to).Via = via
	}
	if move(left, right); opposite {
		move(reversed(right), reversed(left))
	}
	return p
}

func reversed(path []string) []string {
	path = slices.Clone(path)
	slices.Reverse(path)
	return path
}
