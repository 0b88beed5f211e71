package randnet

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Each family has a block of eight addresses, within a near and then a wide prefix. Outside the block, rules tell
// addresses apart only by those prefixes and by their two lowest bits.
var plans = [...]struct {
	block      netip.Addr
	near, wide int
	outside    []string
}{
	packet.IPv4: {netip.MustParseAddr("10.0.0.0"), 24, 8, []string{"10.0.0.128", "10.9.0.0", "192.0.2.0"}},
	packet.IPv6: {netip.MustParseAddr("2001:db8::"), 64, 32, []string{"2001:db8::1:0", "2001:db8:9::", "3fff::"}},
}

const arp, lldp = 0x0806, 0x88cc

func plus(a netip.Addr, n int) netip.Addr {
	for range n {
		a = a.Next()
	}
	return a
}

// inBlock returns the prefix that holds an address of the block and leaves some of the lowest bits free.
func inBlock(family packet.Family, offset, free int) netip.Prefix {
	a := plus(plans[family].block, offset)
	return must(a.Prefix(a.BitLen() - free))
}

func home(family packet.Family, host int) netip.Prefix {
	return [...]netip.Prefix{inBlock(family, 0, 1), inBlock(family, 2, 0), inBlock(family, 5, 0)}[host]
}

func (g *Generator) families() []packet.Family {
	if g.has(IPv6 | Translation) {
		return []packet.Family{packet.IPv4, packet.IPv6}
	}
	return []packet.Family{packet.IPv4}
}

func (g *Generator) addFields() {
	if g.has(Stacks) {
		g.label = must(g.Fields.Add(packet.Spec{Name: "label", Width: 1}))
		must(0, g.Fields.MakeStack(g.label))
	}
	if g.has(Moves) {
		g.colour = must(g.Fields.Add(packet.Spec{Name: "colour", Width: 2}))
		g.tint = must(g.Fields.Add(packet.Spec{Name: "tint", Width: 2}))
	}
	if g.has(Scratch) {
		g.memo = must(g.Fields.Add(packet.Spec{Name: "memo", Width: 2, Scratch: true}))
	}
}

func (g *Generator) destinations(family packet.Family) []packet.Value {
	var values []packet.Value
	for i := range 8 {
		values = append(values, packet.Addr(plus(plans[family].block, i)))
	}
	for _, text := range plans[family].outside {
		for i := range 4 {
			if i == 0 || g.has(Masks) {
				values = append(values, packet.Addr(plus(netip.MustParseAddr(text), i)))
			}
		}
	}
	return values
}

func (g *Generator) listPackets() {
	blank := func(ethType packet.Value) []packet.Packet {
		p := make(packet.Packet, g.Fields.Len())
		p[packet.EthType] = ethType
		return []packet.Packet{p}
	}
	for _, family := range g.families() {
		addresses := g.destinations(family)
		packets := vary(blank(family.EthType()), packet.IPDst, addresses...)
		if g.has(Reflection) {
			packets = vary(packets, packet.IPSrc, addresses...)
		} else if g.has(Addresses) {
			packets = vary(packets, packet.IPSrc, addresses[0], addresses[2], addresses[5], addresses[len(addresses)-1])
		}
		g.Packets = append(g.Packets, packets...)
	}
	if len(g.families()) == 1 {
		g.Packets = append(g.Packets, blank(packet.IPv6.EthType())...)
	}
	g.Packets = append(g.Packets, blank(packet.Uint(lldp))...)
	if g.has(NotIP) {
		g.Packets = append(g.Packets, blank(packet.Uint(arp))...)
	}
	if g.has(Ranges) {
		g.Packets = vary(g.Packets, packet.L4Dst, numbers(79, 80, 443, 1024)...)
	}
	for _, f := range g.Fields.Stack(g.label) {
		g.Packets = vary(g.Packets, f, numbers(0, 1)...)
	}
	if g.has(Moves) {
		g.Packets = vary(vary(g.Packets, g.colour, numbers(0, 1, 2, 3)...), g.tint, numbers(0, 1, 2, 3)...)
	}
}

func numbers(ns ...uint64) []packet.Value {
	values := make([]packet.Value, len(ns))
	for i, n := range ns {
		values[i] = packet.Uint(n)
	}
	return values
}

func vary(packets []packet.Packet, f packet.Field, values ...packet.Value) []packet.Packet {
	var varied []packet.Packet
	for _, p := range packets {
		for _, v := range values {
			q := slices.Clone(p)
			q[f] = v
			varied = append(varied, q)
		}
	}
	return varied
}

func (g *Generator) prefix(family packet.Family) netip.Prefix {
	plan := plans[family]
	switch g.rand.IntN(6) {
	case 0:
		return must(plan.block.Prefix(pick(g, 0, plan.wide, plan.near)))
	case 1, 2:
		return home(family, g.rand.IntN(len(g.Hosts)))
	}
	return inBlock(family, g.rand.IntN(8), g.rand.IntN(4))
}

// Match returns a match that does not split the classes of Packets, and has no scratch field.
func (g *Generator) Match() packet.Match {
	var m packet.Match
	and := func(f packet.Field, condition string) { m = must(g.Fields.ParseCondition(m, f, condition)) }
	family := pick(g, g.families()...)
	block := plans[family].block
	switch {
	case g.sometimes(NotIP, 0.2):
		and(packet.EthType, pick(g, "arp", "arp", "ipv4", "ipv6"))
	case g.chance(g.Addressless):
	default:
		switch low := g.rand.IntN(8); {
		case g.sometimes(Masks, 0.4):
			bit := packet.Addr(plus(block, 1<<g.rand.IntN(2))).Xor(packet.Addr(block))
			mask := bit.Or(packet.Leading(pick(g, 0, plans[family].wide, block.BitLen()-3, block.BitLen()-2)))
			m = m.And(packet.Exact(packet.EthType, family.EthType()), packet.Masked(packet.IPDst, packet.Addr(plus(block, low)), mask))
		case g.sometimes(Ranges, 0.25):
			and(packet.IPDst, fmt.Sprintf("%s..%s", plus(block, low), plus(block, low+g.rand.IntN(8-low))))
		case g.chance(0.9):
			m.Dst = g.prefix(family)
		}
		if g.sometimes(Addresses|Reflection, 0.25) {
			m = m.AndPrefix(packet.IPSrc, home(family, g.rand.IntN(3)))
		}
	}
	if g.sometimes(Ranges, 0.5) {
		and(packet.L4Dst, pick(g, "80", "80..443", "0..1023", "1024..65535", "0/6"))
	}
	if g.sometimes(Stacks, 0.5) {
		and(pick(g, g.label, g.label, pick(g, g.Fields.Stack(g.label)...)), pick(g, "0", "1"))
	}
	for g.sometimes(Moves, 0.4) {
		term := packet.Masked(pick(g, g.colour, g.tint), g.twoBits(), packet.Uint(1+g.rand.Uint64N(3)))
		if g.chance(0.3) {
			term.Min, term.Max = packet.Uint(g.rand.Uint64N(2)), packet.Uint(1+g.rand.Uint64N(3))
		}
		m = m.And(term)
	}
	if !slices.ContainsFunc(g.Packets, m.Contains) {
		return g.Match()
	}
	return m
}

func (g *Generator) twoBits() packet.Value { return packet.Uint(g.rand.Uint64N(4)) }

// edits returns edits for the packets of a match. Whatever they write is alone in its class.
func (g *Generator) edits(m packet.Match) []network.Edit {
	var edits []network.Edit
	family, isIP := m.Family()
	isIP = isIP && slices.Contains(g.families(), family)
	if g.sometimes(Translation, 0.15) {
		family, isIP = pick(g, g.families()...), true
		edits = append(network.SetAddress(packet.IPDst, g.target(family)), network.SetAddress(packet.IPSrc, g.source(family))...)
	}
	switch {
	case !isIP:
	case g.has(Masks) && g.sometimes(Rewrites, 0.25):
		a := g.target(family)
		lowest := packet.Leading(a.BitLen()).AndNot(packet.Leading(a.BitLen() - 1))
		mask := pick(g, lowest, lowest.Shl(1), packet.Leading(a.BitLen()-2))
		edits = append(edits, network.Edit{Field: packet.IPDst, Value: packet.Addr(a).And(mask), Mask: mask})
	case g.sometimes(Rewrites, 0.3):
		edits = append(edits, network.SetAddress(packet.IPDst, g.target(family))...)
	case g.sometimes(Reflection, 0.3):
		from := pick(g, packet.IPSrc, packet.IPSrc, packet.IPDst)
		edits = append(edits, network.Edit{Kind: network.Move, Field: packet.IPSrc + packet.IPDst - from, From: from})
	case g.has(Addresses) && g.sometimes(Rewrites, 0.2):
		edits = append(edits, network.SetAddress(packet.IPSrc, g.source(family))...)
	}
	if g.has(Ranges) && g.sometimes(Rewrites, 0.2) {
		edits = append(edits, network.SetField(packet.L4Dst, packet.Uint(80)))
	}
	for g.sometimes(Stacks, 0.35) {
		edits = append(edits, pick(g,
			network.Edit{Kind: network.Push, Field: g.label}, network.Edit{Kind: network.Pop, Field: g.label},
			network.SetField(g.label, packet.Uint(g.rand.Uint64N(2)))))
	}
	for g.sometimes(Moves, 0.35) {
		fields := []packet.Field{g.colour, g.tint}
		if g.has(Scratch) {
			fields = append(fields, g.memo)
		}
		mask := packet.Uint(1 + g.rand.Uint64N(3))
		move := network.Edit{Kind: network.Move, Field: pick(g, fields...), From: pick(g, fields...)}
		edits = append(edits, pick(g, move, move, network.Edit{Field: move.Field, Value: g.twoBits().And(mask), Mask: mask}))
	}
	return append(edits, g.memoEdits()...)
}

func (g *Generator) memoEdits() []network.Edit {
	if g.sometimes(Scratch, 0.4) {
		return []network.Edit{network.SetField(g.memo, g.twoBits())}
	}
	return nil
}

func (g *Generator) target(family packet.Family) netip.Addr {
	return plus(plans[family].block, pick(g, 0, 2, 5, g.rand.IntN(8)))
}

func (g *Generator) source(family packet.Family) netip.Addr {
	return home(family, 1+g.rand.IntN(2)).Addr()
}
