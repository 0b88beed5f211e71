package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// ascent bounds the cost of delivering from all the sources by dual ascent on the Steiner arborescence that any repair
// contains: each set of sites that holds a source and not the target must be left, and what that costs is taken
// from all its ways out. With replacing set, a new edge also pays for those that it replaces.
func (s *solver) ascent(c model.Config, target model.Nodes, sources []model.Vertex, replacing bool, enough int) int {
	slack := make([]int32, len(s.Links))
	for i := range s.Sites {
		site, toll := &s.Sites[i], int32(1)
		for e := range c.Used(site) {
			if replacing && !site.Copies {
				if toll++; c.Locked[e] {
					toll = infinite
				}
			}
		}
		for e := site.First; e < site.End; e++ {
			if !c.On[e] {
				if slack[e] = toll; c.Locked[e] {
					slack[e] = infinite
				}
			}
		}
	}
	type terminal struct {
		site int32
		size int
	}
	var waiting []terminal
	for _, v := range s.distinct(sources) {
		waiting = append(waiting, terminal{site: s.Places[v].Site})
	}
	region := region{solver: s, target: target, slack: slack, inside: make([]int, len(s.Sites))}
	total := 0
	for len(waiting) > 0 && total < enough {
		// The narrowest cut goes first, since it takes least from the others. Cuts mostly widen, so old sizes serve as bounds.
		smallest := 0
		for i, t := range waiting {
			if t.size < waiting[smallest].size {
				smallest = i
			}
		}
		cut, arrived := region.cut(waiting[smallest].site)
		if arrived {
			waiting = slices.Delete(waiting, smallest, smallest+1)
			continue
		}
		if len(cut) > waiting[smallest].size {
			waiting[smallest].size = len(cut)
			continue
		}
		least := int32(infinite)
		for _, e := range cut {
			least = min(least, slack[e])
		}
		if least >= infinite/2 {
			return infinite
		}
		for _, e := range cut {
			slack[e] -= least
		}
		total += int(least)
	}
	return total
}

// region grows sets of sites over the edges that have no slack left.
type region struct {
	*solver
	target  model.Nodes
	slack   []int32
	inside  []int
	round   int
	sites   []int32
	leaving []model.Edge
}

// cut returns the edges that leave the region around a site, unless the target is within it.
func (r *region) cut(start int32) (leaving []model.Edge, arrived bool) {
	r.round++
	r.inside[start], r.sites, r.leaving = r.round, append(r.sites[:0], start), r.leaving[:0]
	for i := 0; i < len(r.sites); i++ {
		site := &r.Sites[r.sites[i]]
		r.Work += int(site.End - site.First)
		for e := site.First; e < site.End; e++ {
			to := r.Links[e].To
			arrives := r.Arrives(to, r.target)
			switch {
			case to < 0 && !arrives || r.slack[e] >= infinite/2:
			case r.slack[e] > 0:
				r.leaving = append(r.leaving, e)
			case arrives:
				return nil, true
			case r.inside[r.Places[to].Site] != r.round:
				r.inside[r.Places[to].Site], r.sites = r.round, append(r.sites, r.Places[to].Site)
			}
		}
	}
	r.leaving = slices.DeleteFunc(r.leaving, func(e model.Edge) bool {
		to := r.Links[e].To
		return to >= 0 && r.inside[r.Places[to].Site] == r.round
	})
	return r.leaving, false
}
