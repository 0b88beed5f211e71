package symbolic

import (
	"encoding/binary"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Header names what some rewrites have made of a packet, in terms of the packet as it started.
type Header int32

// Unchanged returns the header with which the packets of a family start.
func Unchanged(family packet.Family) Header { return Header(family) }

type header struct {
	// fields is sorted, and has those that do not hold what they do in a packet that is not IP.
	fields []fieldContent
	// onWire is the same header without its scratch fields.
	onWire Header
}

type fieldContent struct {
	field packet.Field
	bdd.Content
}

var (
	allBits = packet.Ones(packet.MaxWidth)
	// beyondIPv4 is the bits of an address field that an IPv4 address leaves zero.
	beyondIPv4 = packet.Leading(32).Not()
)

func (sp *Space) addUnchangedHeaders() {
	typed := func(family packet.Family) fieldContent {
		return fieldContent{packet.EthType, bdd.Content{From: packet.EthType, Fixed: allBits, Value: family.EthType()}}
	}
	short := func(f packet.Field) fieldContent { return fieldContent{f, bdd.Content{From: f, Fixed: beyondIPv4}} }
	for _, fields := range [store.Families][]fieldContent{
		packet.IPv4: {typed(packet.IPv4), short(packet.IPDst), short(packet.IPSrc)},
		packet.IPv6: {typed(packet.IPv6)},
	} {
		sp.internHeader(fields)
	}
}

func (sp *Space) plainContent(f packet.Field) bdd.Content {
	spec := sp.fields.Spec(f)
	if spec.Scratch {
		return bdd.Content{From: f, Fixed: allBits}
	}
	return bdd.Content{From: f, Fixed: packet.Ones(spec.Width).Not()}
}

func (sp *Space) content(h Header, f packet.Field) bdd.Content {
	return sp.contentIn(sp.headers[h].fields, f)
}

func (sp *Space) contentIn(fields []fieldContent, f packet.Field) bdd.Content {
	for i := range fields {
		if fields[i].field == f {
			return fields[i].Content
		}
	}
	return sp.plainContent(f)
}

func (sp *Space) internHeader(fields []fieldContent) Header {
	var key []byte
	for _, c := range fields {
		for _, n := range [...]uint64{uint64(c.field), uint64(c.From), ^c.Fixed.Hi, ^c.Fixed.Lo, c.Value.Hi, c.Value.Lo} {
			key = binary.AppendUvarint(key, n)
		}
	}
	h, known := sp.headerIDs[string(key)]
	if known {
		return h
	}
	h = Header(len(sp.headers))
	sp.headers, sp.headerIDs[string(key)] = append(sp.headers, header{fields, h}), h
	isScratch := func(c fieldContent) bool { return sp.fields.Spec(c.field).Scratch }
	if slices.ContainsFunc(fields, isScratch) {
		onWire := sp.internHeader(slices.DeleteFunc(slices.Clone(fields), isScratch))
		sp.headers[h].onWire = onWire
	}
	return h
}

// edit returns the header that the edits of an action make of h.
func (sp *Space) edit(h Header, a *network.Action) Header {
	if result, known := sp.edited[editKey{h, a}]; known {
		return result
	}
	fields := slices.Clone(sp.headers[h].fields)
	get := func(f packet.Field) bdd.Content { return sp.contentIn(fields, f) }
	set := func(f packet.Field, c bdd.Content) {
		if c.Fixed == allBits {
			c.From = f
		}
		fields = slices.DeleteFunc(fields, func(c fieldContent) bool { return c.field == f })
		if c != sp.plainContent(f) {
			fields = append(fields, fieldContent{f, c})
		}
	}
	for _, e := range a.Edits {
		stack := sp.fields.Stack(e.Field)
		switch e.Kind {
		case network.Set:
			c, mask := get(e.Field), e.Mask.And(packet.Ones(sp.fields.Spec(e.Field).Width))
			set(e.Field, bdd.Content{From: c.From, Fixed: c.Fixed.Or(mask), Value: c.Value.AndNot(mask).Or(e.Value.And(mask))})
		case network.Move:
			set(e.Field, get(e.From))
		case network.Push:
			for i := len(stack) - 1; i > 0; i-- {
				set(stack[i], get(stack[i-1]))
			}
		case network.Pop:
			for i := 1; i < len(stack); i++ {
				set(stack[i-1], get(stack[i]))
			}
			set(stack[len(stack)-1], bdd.Content{Fixed: allBits})
		}
	}
	slices.SortFunc(fields, func(a, b fieldContent) int { return int(a.field) - int(b.field) })
	result := sp.internHeader(fields)
	sp.edited[editKey{h, a}] = result
	return result
}

// sameDestination reports whether two headers have the same ip.dst and eth.type, and so the same behaviour.
func (sp *Space) sameDestination(a, b Header) bool {
	return a == b || sp.content(a, packet.IPDst) == sp.content(b, packet.IPDst) &&
		sp.content(a, packet.EthType) == sp.content(b, packet.EthType)
}

// Image returns the headers that a set of packets has once rewritten to h. Unlike other sets,
// it spells out every bit, so that images from different families can be compared.
func (sp *Space) Image(set bdd.Ref, h Header) bdd.Ref {
	renamed, rest := map[bdd.Var]bdd.Var{}, bdd.True
	for i := sp.fields.Len() - 1; i >= 0; i-- {
		f := packet.Field(i)
		if sp.fields.Spec(f).Scratch {
			continue
		}
		c := sp.content(h, f)
		rest = sp.And(sp.Manager.Term(packet.Masked(f, c.Value, c.Fixed), sp.plainContent(f)), rest)
		for bit := range sp.fields.Spec(f).Width {
			if c.Fixed.Bit(bit) {
				continue
			}
			from, to := bdd.VarOf(c.From, bit), bdd.VarOf(f, bit)
			if twin, copied := renamed[from]; copied {
				rest = sp.And(rest, sp.Choose(sp.Literal(to), sp.Literal(twin), sp.Not(sp.Literal(twin))))
			} else {
				renamed[from] = to
			}
		}
	}
	return sp.And(sp.Rename(set, renamed), rest)
}

// FromImage returns the packets of a family that are among the headers of an image.
func (sp *Space) FromImage(image bdd.Ref, family packet.Family) bdd.Ref {
	free := map[bdd.Var]bdd.Var{}
	for f := range packet.Field(sp.fields.Len()) {
		fixed := sp.content(Unchanged(family), f).Fixed
		for bit := range packet.MaxWidth {
			if !fixed.Bit(bit) {
				free[bdd.VarOf(f, bit)] = bdd.VarOf(f, bit)
			}
		}
	}
	return sp.Rename(sp.And(image, sp.Image(sp.Universe(family), Unchanged(family))), free)
}

// MidPipeline is like [Unchanged], but its scratch fields may hold anything.
func (sp *Space) MidPipeline(family packet.Family) Header {
	fields := slices.Clone(sp.headers[Unchanged(family)].fields)
	for f := range packet.Field(sp.fields.Len()) {
		if spec := sp.fields.Spec(f); spec.Scratch {
			fields = append(fields, fieldContent{f, bdd.Content{From: f, Fixed: packet.Ones(spec.Width).Not()}})
		}
	}
	return sp.internHeader(fields)
}
