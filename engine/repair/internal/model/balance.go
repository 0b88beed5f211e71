package model

import (
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/circuit"
)

const (
	// rounding is how far a written share may be from the simple fraction that it stands for.
	rounding = 0.005
	// finest is into how many parts each unit of a goal's shares may be split between edges.
	finest = 64
	slack  = 1e-9
)

// Units returns a [Balance] goal's shares as whole numbers out of a small total.
func (goal *Goal) Units() (units []int, total int) {
	units = make([]int, len(goal.Shares))
	for _, near := range []float64{slack, min(goal.Tolerance, rounding) + slack} {
		for total = 1; total <= 100; total++ {
			fits := true
			for i, share := range goal.Shares {
				units[i] = int(math.Round(share.Fraction * float64(total)))
				fits = fits && math.Abs(float64(units[i])/float64(total)-share.Fraction) <= near
			}
			if fits {
				return units, total
			}
		}
	}
	total = 10000
	for i, share := range goal.Shares {
		units[i] = int(math.Round(share.Fraction * float64(total)))
	}
	return units, total
}

// Weigh returns the weights that must change so that c meets every [Balance] goal, or else a fault.
// New weights give the shares exactly: they do not use up the tolerance. With small set, it looks for small numbers.
func (j *Judge) Weigh(c Config, small bool) (map[Edge]uint32, *Fault) {
	weights := map[Edge]uint32{}
	for _, reweigh := range []bool{true, false} {
		for i := range j.Goals {
			goal := &j.Goals[i]
			if goal.Kind != Balance {
				continue
			}
			j.begin(c, goal)
			for _, source := range goal.Sources {
				if j.spreads(source, weights) || reweigh && j.reweigh(source, weights, small) {
					continue
				}
				fault := &Fault{Goal: goal, Source: source, Clause: j.clause(source)}
				// One source's weights undid another's, or ignored fixed ones: others may exist.
				j.Inexact = j.Inexact || !reweigh
				return nil, fault
			}
		}
	}
	return weights, nil
}

// spreads reports whether the traffic of a source meets the shares.
func (j *Judge) spreads(source Vertex, weights map[Edge]uint32) bool {
	for _, share := range j.goal.Shares {
		clear(j.marks)
		fractions := make([]float64, len(j.Places))
		got, ok := j.fraction(source, share.Node, weights, fractions)
		if !ok || math.Abs(got-share.Fraction) > j.goal.Tolerance+slack {
			return false
		}
	}
	return true
}

// fraction returns how much of what leaves v enters a node, and false if a loop or something unknown is in the way.
func (j *Judge) fraction(v Vertex, node int32, weights map[Edge]uint32, known []float64) (float64, bool) {
	if v < 0 {
		return 0, v != Unknown
	}
	if j.marks[v] != unseen {
		return known[v], j.marks[v] == good
	}
	j.marks[v] = open
	site := j.SiteOf(v)
	j.Work += int(site.End - site.First)
	sum, total := 0.0, 0.0
	for e := site.First; e < site.End; e++ {
		if !j.config.On[e] {
			if j.Places[v].Role == Sender {
				total++
			}
			continue
		}
		to := j.Head(v, e)
		got, ok := j.fraction(to, node, weights, known)
		if !ok {
			return 0, false
		}
		if j.Enters(to, Nodes{node}) {
			got = 1
		}
		weight := float64(j.Links[e].Weight)
		if w, changed := weights[e]; changed {
			weight = float64(w)
		}
		if site.Copies {
			weight = 1
		}
		sum, total = sum+weight*got, total+weight
	}
	if j.marks[v] = good; site.Copies {
		known[v] = sum
	} else if total > 0 {
		known[v] = sum / total
	}
	return known[v], true
}

func (j *Judge) reweigh(source Vertex, weights map[Edge]uint32, small bool) bool {
	clear(j.marks)
	if j.loops(source) {
		return false
	}
	places := j.Reached(j.config, []Vertex{source}, nil)
	for _, v := range places {
		if site := j.SiteOf(v); site.Copies && j.config.Degree(site) > 1 {
			j.Inexact = true
			return false
		}
	}
	parts := finest
	if small {
		parts = 1
	}
	for ; parts <= finest; parts++ {
		if flows, ok := j.circulate(places, parts); ok {
			j.adopt(places, flows, weights)
			return true
		}
	}
	return false
}

// circulate finds a whole flow from places[0] that gives each edge something and each node its share.
// A place is split in two, so that what passes through it can be bounded.
func (j *Judge) circulate(places []Vertex, parts int) (map[Edge]int, bool) {
	units, total := j.goal.Units()
	total *= parts
	n := 2 * len(j.Places)
	end, supply, demand := n, n+1, n+2
	j.circuit.Reset(n + 3)
	j.Work += 32 * len(places)
	needed := 0
	bounded := func(from, to, least, most int) circuit.Arc {
		needed += least
		j.circuit.Add(supply, to, least, 0)
		j.circuit.Add(from, demand, least, 0)
		return j.circuit.Add(from, to, most-least, 0)
	}
	bounded(end, 2*int(places[0]), total, total)
	met := make([]bool, len(units))
	arcs := map[Edge]circuit.Arc{}
	for _, v := range places {
		least, most := 0, total
		for i, share := range j.goal.Shares {
			if v != places[0] && j.Enters(v, Nodes{share.Node}) {
				j.Inexact = j.Inexact || met[i]
				least, most, met[i] = units[i]*parts, units[i]*parts, true
			}
		}
		in, out, site := 2*int(v), 2*int(v)+1, j.SiteOf(v)
		bounded(in, out, least, most)
		if j.config.Degree(site) == 0 {
			j.circuit.Add(out, end, total, 0)
		}
		for e := range j.config.Used(site) {
			to := end
			if head := j.Head(v, e); head >= 0 {
				to = 2 * int(head)
			}
			arcs[e] = bounded(out, to, 1, total)
		}
	}
	for i := range units {
		if units[i] > 0 && !met[i] {
			return nil, false
		}
	}
	if j.circuit.Send(supply, demand, needed) < needed {
		return nil, false
	}
	flows := make(map[Edge]int, len(arcs))
	for e, a := range arcs {
		flows[e] = 1 + j.circuit.Flow(a)
	}
	return flows, true
}

func (j *Judge) adopt(places []Vertex, flows map[Edge]int, weights map[Edge]uint32) {
	for _, v := range places {
		site := j.SiteOf(v)
		edges := slices.Collect(j.config.Used(site))
		if !site.Weighable || len(edges) < 2 {
			continue
		}
		divisor := 0
		for _, e := range edges {
			for rest := flows[e]; rest != 0; {
				divisor, rest = rest, divisor%rest
			}
		}
		for _, e := range edges {
			weights[e] = uint32(flows[e] / divisor)
		}
	}
}
