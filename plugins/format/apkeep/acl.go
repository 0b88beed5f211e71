package apkeep

import (
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format/internal/fib"
)

const entryShape = "+|- acl router_list access-list list permit|deny protoLo protoHi src srcWildcard sportLo sportHi dst dstWildcard dportLo dportHi priority"

type filterKey struct{ list, match string }

// attachLists finds the nodes named ROUTER_LIST_PORT_in or _out. Each denies what its list does not permit.
func (r *reader) attachLists() {
	for n := range network.Node(r.Nodes()) {
		parts := strings.Split(strings.ToLower(r.Node(n).Name), "_")
		if last := parts[len(parts)-1]; len(parts) < 4 || last != "in" && last != "out" {
			continue
		}
		// APKeep takes the first three parts as the list, which fits only routers with one underscore in their names.
		place := fib.Attachment{Table: r.Node(n).Tables[0], Permit: r.Forward(n, "permit")}
		list := strings.Join(parts[:3], "_")
		r.lists[list] = append(r.lists[list], place)
		if other := strings.Join(parts[:len(parts)-2], "_"); other != list {
			r.lists[other] = append(r.lists[other], place)
		}
		r.Rules = append(r.Rules, network.Rule{Table: place.Table, Priority: -1, Action: r.Drop, Label: network.Name("implicit deny")})
	}
}

func (r *reader) entry(at textfile.Pos, words []string) (fib.Step, error) {
	if len(words) != 17 {
		return fib.Step{}, fib.Malformed(at, words, entryShape)
	}
	if _, err := fib.Keyword(at, words[3], "access-list"); err != nil {
		return fib.Step{}, err
	}
	verdict, err := fib.Keyword(at, words[5], "permit", "deny")
	if err != nil {
		return fib.Step{}, err
	}
	m, err := parseMatch(at, words[6:16])
	if err != nil {
		return fib.Step{}, err
	}
	key := filterKey{strings.ToLower(words[2]), matchyaml.Key(r.Fields, m)}
	if router, ok := strings.CutSuffix(key.list, "_"+strings.ToLower(words[4])); ok && r.lists[key.list] == nil {
		// A list may be attached nowhere, but a misspelt router must not pass for that.
		if _, err := r.Device(at, router); err != nil {
			return fib.Step{}, err
		}
	}
	if r.filters[key] == nil {
		r.filters[key] = &fib.Filter{Match: m, Where: r.lists[key.list]}
	}
	step := fib.Step{Filter: r.filters[key], Action: r.Drop}
	if verdict == 0 {
		step.Action = fib.Permit
	}
	return step, nil
}

// parseMatch reads the protocol's range, then the address and ports of the source and of the destination.
func parseMatch(at textfile.Pos, words []string) (m packet.Match, err error) {
	if m, err = andRange(at, m, packet.IPProto, words[0], words[1], math.MaxUint8); err != nil {
		return m, err
	}
	for i, side := range slices.Collect(slices.Chunk(words[2:], 4)) {
		if m, err = andAddress(at, m, [...]packet.Field{packet.IPSrc, packet.IPDst}[i], side[0], side[1]); err != nil {
			return m, err
		}
		if m, err = andRange(at, m, [...]packet.Field{packet.L4Src, packet.L4Dst}[i], side[2], side[3], math.MaxUint16); err != nil {
			return m, err
		}
	}
	return m, nil
}

func isNull(word string) bool { return strings.EqualFold(word, "null") }

func andRange(at textfile.Pos, m packet.Match, f packet.Field, low, high string, most uint64) (packet.Match, error) {
	if isNull(low) {
		return m, nil
	}
	lo, err := fib.Number(at, "lower bound", low, most)
	hi := most
	if err == nil && !isNull(high) {
		hi, err = fib.Number(at, "upper bound", high, most)
	}
	switch {
	case err != nil, lo == 0 && hi == most:
		return m, err
	case lo > hi:
		return m, at.Errorf("the range from %d to %d is empty", lo, hi).WithFix("put the lower bound first")
	case lo == hi:
		return m.And(packet.Exact(f, packet.Uint(lo))), nil
	}
	return m.And(packet.Between(f, packet.Uint(lo), packet.Uint(hi))), nil
}

// andAddress reads an address with a wildcard, whose ones mark the bits to ignore.
func andAddress(at textfile.Pos, m packet.Match, f packet.Field, address, wildcard string) (packet.Match, error) {
	if strings.EqualFold(address, "any") {
		return m, nil
	}
	a, err := fib.Address(at, address)
	var ignored uint32
	if err == nil && !isNull(wildcard) {
		ignored, err = fib.Address(at, wildcard)
	}
	switch {
	case err != nil, ignored == math.MaxUint32:
		return m, err
	case ignored&(ignored+1) == 0:
		return m.AndPrefix(f, netip.PrefixFrom(fib.Addr(a), bits.LeadingZeros32(ignored))), nil
	}
	return m.And(packet.Exact(packet.EthType, packet.IPv4.EthType()), packet.Masked(f, packet.Addr(fib.Addr(a)), packet.Addr(fib.Addr(^ignored)))), nil
}
