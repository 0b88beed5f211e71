package compress

import (
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// cacheSize bounds the behaviours that a [Cache] remembers.
const cacheSize = 256

// Cache remembers the blocks of each behaviour, so that a graph that comes again is not compressed again.
// The zero value is ready. A stale entry could only make a quotient useless: what is mapped back is always judged.
type Cache struct {
	seed   *maphash.Seed
	blocks map[uint64][]int32
	// Hits counts the graphs that were known.
	Hits int
}

func (c *Cache) partition(p *model.Problem) []int32 {
	labels := label(p)
	if c == nil {
		return refine(p, labels)
	}
	if c.seed == nil {
		seed := maphash.MakeSeed()
		c.seed, c.blocks = &seed, map[uint64][]int32{}
	}
	var text []byte
	for v := range p.Places {
		text = signature(append(text, 0xff), p, model.Vertex(v), labels, func(to model.Vertex) int32 { return int32(to) })
	}
	key := maphash.Bytes(*c.seed, text)
	if blocks, known := c.blocks[key]; known && len(blocks) == len(p.Places) {
		c.Hits++
		return blocks
	}
	if len(c.blocks) == cacheSize {
		clear(c.blocks)
	}
	c.blocks[key] = refine(p, labels)
	return c.blocks[key]
}

// label numbers the places by the part that they play in the goals. Sources that are asked the same share a label.
func label(p *model.Problem) []int32 {
	parts := make([][]byte, len(p.Places))
	note := func(v int, numbers ...int) {
		for _, n := range numbers {
			parts[v] = binary.AppendVarint(parts[v], int64(n))
		}
	}
	for v, place := range p.Places {
		site := &p.Sites[place.Site]
		note(v, int(place.Role), bit(site.Copies), bit(site.Miss), bit(site.Weighable))
	}
	for i, goal := range p.Goals {
		for _, v := range goal.Sources {
			note(int(v), i, -1)
		}
		sets := append([]model.Nodes{goal.Target}, goal.Waypoints...)
		for _, share := range goal.Shares {
			sets = append(sets, model.Nodes{share.Node})
		}
		for k, set := range sets {
			for v, place := range p.Places {
				if set.Has(place.Node) {
					note(v, i, k)
				}
			}
		}
	}
	labels, numbers := make([]int32, len(parts)), numbering{}
	for v, part := range parts {
		labels[v] = numbers.of(part)
	}
	return labels
}

// refine returns the coarsest partition within the labels that is a bisimulation both of the edges in use and of
// those that could be added. So whatever a block can do, each of its places can.
func refine(p *model.Problem, blocks []int32) []int32 {
	var text []byte
	for count := 0; ; {
		finer, numbers := make([]int32, len(blocks)), numbering{}
		for v := range blocks {
			text = signature(text[:0], p, model.Vertex(v), blocks, func(to model.Vertex) int32 { return blockOf(blocks, to) })
			finer[v] = numbers.of(text)
		}
		if len(numbers) == count {
			return finer
		}
		blocks, count = finer, len(numbers)
	}
}

func signature(text []byte, p *model.Problem, v model.Vertex, blocks []int32, name func(model.Vertex) int32) []byte {
	site := p.SiteOf(v)
	var ways []int64
	for e := site.First; e < site.End; e++ {
		if p.Start.Usable(e) {
			ways = append(ways, int64(name(p.Head(v, e)))<<2|int64(bit(p.Start.On[e])<<1|bit(p.Start.Locked[e])))
		}
	}
	slices.Sort(ways)
	text = binary.AppendVarint(text, int64(blocks[v]))
	for _, way := range slices.Compact(ways) {
		text = binary.AppendVarint(text, way)
	}
	return text
}

func blockOf(blocks []int32, v model.Vertex) int32 {
	if v < 0 {
		return int32(v)
	}
	return blocks[v]
}

// numbering numbers texts from 0 as they are first seen.
type numbering map[string]int32

func (n numbering) of(text []byte) int32 {
	number, known := n[string(text)]
	if !known {
		number = int32(len(n))
		n[string(text)] = number
	}
	return number
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}
