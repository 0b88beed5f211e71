package compile

import (
	"context"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// maxSpelt limits the matches in which a class is spelt out to see whether it depends on ip.src.
const maxSpelt = 256

// classes returns the classes within the matches that the update may concern.
func (u *Update) classes(matches, apart []packet.Match) ([]flow.Class, error) {
	u.OnClasses(true)
	defer u.OnClasses(false)
	var all []flow.Class
	for _, m := range matches {
		classes, err := u.Verifier.Affected(m, apart...)
		if err != nil {
			return nil, err
		}
		all = append(all, classes...)
	}
	return all, nil
}

// batch is a packet that stands for a class, and the sources from which a policy speaks of that class.
type batch struct {
	packet  packet.Packet
	sources []network.Node
}

// batches returns the packets in question toward a target. Sources share them unless their addresses make a difference.
func (c *policyCompiler) batches(ctx context.Context, sources, target []network.Node, apart []packet.Match) ([]batch, error) {
	var batches []batch
	if len(sources) > 1 {
		fromAnywhere := *c.Policy
		fromAnywhere.Match = c.Match.And(packet.Masked(packet.IPSrc, packet.Value{}, packet.Value{}))
		classes, err := c.classes(fromAnywhere.Packets(c.topology, sources[0], target), apart)
		if err == nil && (c.DefaultAddresses(c.topology, packet.IPSrc, sources...) == nil || !slices.ContainsFunc(classes, seesSource)) {
			for _, class := range classes {
				batches = append(batches, batch{class.Packet, slices.DeleteFunc(slices.Clone(sources), func(n network.Node) bool {
					return !c.speaks(n, class.Packet.Family())
				})})
			}
			return batches, nil
		}
	}
	for i, source := range sources {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		classes, err := c.classes(c.Packets(c.topology, source, target), apart)
		if err != nil {
			return nil, err
		}
		for _, class := range classes {
			batches = append(batches, batch{class.Packet, sources[i : i+1]})
		}
	}
	return batches, nil
}

func seesSource(class flow.Class) bool {
	matches, ok := class.Matches(maxSpelt)
	return !ok || slices.ContainsFunc(matches, func(m packet.Match) bool { return m.Constrains(packet.IPSrc) })
}

// speaks reports whether the policy lets a source send packets of a family.
func (c *policyCompiler) speaks(source network.Node, family packet.Family) bool {
	addresses := c.DefaultAddresses(c.topology, packet.IPSrc, source)
	return addresses == nil || slices.ContainsFunc(addresses, func(a netip.Prefix) bool { return packet.FamilyOf(a.Addr()) == family })
}
