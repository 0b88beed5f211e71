package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/compress"
	"github.com/interlock-net/interlock/engine/repair/internal/ilp"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// byProgram solves the integer program on the compressed graph, then on ever wider slices, then on everything.
// The smaller programs may miss the best repair, so only the last, or a lower bound, proves anything.
func (s *solver) byProgram() {
	if !s.NoCompression {
		s.onQuotient()
	}
	if !s.NoSlicing {
		s.onSlices()
	}
	if s.settled() || s.Trouble != nil {
		return
	}
	answer := s.program(s.Problem, nil, s.upper-1)
	if answer.On != nil {
		s.offer(answer.On)
	}
	if answer.Proven {
		s.lower = s.upper
	}
}

func (s *solver) program(p *model.Problem, costs []int, most int) ilp.Answer {
	if most >= infinite-1 {
		most = ilp.NoLimit
	}
	answer, err := ilp.Solve(s.ctx, s.Solver, p, costs, most)
	s.Solves += answer.Solves
	s.Trouble = err
	return answer
}

func (s *solver) onQuotient() {
	q := compress.New(s.Problem, s.Cache)
	if q == nil || len(q.Places) == len(s.Places) {
		return
	}
	answer := s.program(q.Problem, q.Costs, infinite)
	if answer.On == nil {
		return
	}
	// Mapping back may add more edges than are needed, and too few for disjoint paths.
	if c := q.MapBack(answer.On); s.greedy(c) {
		s.trim(c.On)
		s.offer(c.On)
	}
}

func (s *solver) onSlices() {
	distance := s.distanceFromFaults()
	for radius, edges := 0, -1; !s.settled() && s.Trouble == nil; radius = 2*radius + 1 {
		slice := *s.Problem
		slice.Start = s.Start.Clone()
		left := 0
		for e, link := range s.Links {
			if !s.Start.On[e] && !s.Start.Locked[e] && distance[link.Site] > radius {
				slice.Start.Locked[e] = true
				left++
			}
		}
		if left == 0 || left == edges {
			return
		}
		edges = left
		answer := s.program(&slice, nil, infinite)
		if s.Inexact = slice.Inexact; answer.On != nil {
			s.offer(answer.On)
			return
		}
	}
}

// distanceFromFaults returns how many links lie between each site and the nearest that a failing packet visits.
func (s *solver) distanceFromFaults() []int {
	var queue []model.Vertex
	for i := range s.Goals {
		queue = append(queue, s.Reached(s.Start, s.Failing(s.Start, &s.Goals[i]), s.Goals[i].Target)...)
	}
	distance := slices.Repeat([]int{infinite}, len(s.Sites))
	for _, v := range queue {
		distance[s.Places[v].Site] = 0
	}
	for i := 0; i < len(queue); i++ {
		site := s.SiteOf(queue[i])
		for _, link := range s.Links[site.First:site.End] {
			if link.To >= 0 && distance[s.Places[link.To].Site] == infinite {
				distance[s.Places[link.To].Site] = distance[link.Site] + 1
				queue = append(queue, link.To)
			}
		}
	}
	return distance
}
