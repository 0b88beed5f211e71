package extract

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// maxLayers bounds the forms that a packet may take before it counts as not understood.
const maxLayers = 16

const noLayer = -1

// layer is the class itself, or what a rewrite makes of it.
type layer struct {
	packet  packet.Packet
	matches []packet.Match
}

// layerOf returns the layer of a header that leaves a site. A rewrite that stays within a layer changes nothing.
func (b *builder) layerOf(at located, header packet.Packet) int {
	from := b.layers[at.layer].packet
	if len(header) == 0 || len(header) == len(from) && &header[0] == &from[0] {
		return at.layer
	}
	header = slices.Clone(header)
	for f := range header {
		if b.topology.Fields.Spec(packet.Field(f)).Scratch {
			header[f] = packet.Value{}
		}
	}
	if b.Class.Contains(header) {
		return 0
	}
	for i, l := range b.layers[1:] {
		if slices.ContainsFunc(l.matches, func(m packet.Match) bool { return m.Contains(header) }) {
			return i + 1
		}
	}
	if len(b.layers) == maxLayers {
		return noLayer
	}
	b.layers = append(b.layers, layer{header, b.image(header)})
	return len(b.layers) - 1
}

// image returns the matches of the class, with the fields that a rewrite has changed fixed to their new values.
func (b *builder) image(header packet.Packet) []packet.Match {
	changed := func(f packet.Field) bool { return header.Get(f) != b.Class.Packet.Get(f) }
	var images []packet.Match
	for _, m := range b.Matches {
		image := packet.Match{Dst: m.Dst}
		if family := header.Family(); family == packet.NotIP {
			if m.Dst.IsValid() {
				image = packet.Match{}.And(packet.Exact(packet.EthType, header.Get(packet.EthType)))
			}
		} else if changed(packet.IPDst) || changed(packet.EthType) {
			address := header.Get(packet.IPDst).Addr(family)
			image.Dst = netip.PrefixFrom(address, address.BitLen())
		}
		for _, t := range m.Terms {
			if changed(t.Field) {
				t = packet.Exact(t.Field, header.Get(t.Field))
			}
			if !slices.Contains(image.Terms, t) {
				image.Terms = append(image.Terms, t)
			}
		}
		if !slices.ContainsFunc(images, func(known packet.Match) bool { return space.Equal(known, image) }) {
			images = append(images, image)
		}
	}
	return images
}
