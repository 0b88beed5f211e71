package ebpf

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/ebpf/internal/probe"
)

// The payload of a marker is a byte each of version, kind, hops, timers and proof, eight each of flush and nonce,
// a body, and an HMAC. A request's body is prefixes, each after its length in bytes. An answer's is the reason.
const (
	markerVersion = 1
	fixedSize     = 21
	maxBody       = probe.MaxPayload - fixedSize - sha256.Size
)

type kind uint8

const (
	// request says that the packets in question have all been sent before it.
	request kind = iota
	// working answers a request that came again.
	working
	// finished answers a request with its outcome.
	finished
)

type marker struct {
	kind kind
	waveKey
	// nonce ties an answer to its request, so that a replayed answer means nothing.
	nonce        uint64
	destinations []netip.Prefix
	outcome      outcome
}

func newID() uint64 {
	var id [8]byte
	_, _ = rand.Read(id[:]) // it never fails
	return binary.BigEndian.Uint64(id[:])
}

// seal returns a payload that is valid at one port alone, so a link that is wired to another proves nothing.
func (m marker) seal(key []byte, to End) []byte {
	b := []byte{markerVersion, byte(m.kind), m.hops, m.timers, byte(m.outcome.proof)}
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, m.flush), m.nonce)
	if m.kind == request {
		b = append(b, packPrefixes(m.destinations)...)
	} else {
		b = append(b, m.outcome.reason[:min(len(m.outcome.reason), maxBody)]...)
	}
	return append(b, signature(key, to, b)...)
}

func signature(key []byte, to End, text []byte) []byte {
	mac := hmac.New(sha256.New, key)
	for _, name := range []string{to.Device, to.Port} {
		mac.Write(append(binary.AppendUvarint(nil, uint64(len(name))), name...))
	}
	mac.Write(text)
	return mac.Sum(nil)
}

func unseal(payload, key []byte, at End) (m marker, ok bool) {
	end := len(payload) - sha256.Size
	if end < fixedSize || !hmac.Equal(payload[end:], signature(key, at, payload[:end])) {
		return m, false
	}
	m.kind, m.hops, m.timers, m.outcome.proof = kind(payload[1]), payload[2], payload[3], proof(payload[4])
	m.flush, m.nonce = binary.BigEndian.Uint64(payload[5:]), binary.BigEndian.Uint64(payload[13:])
	if payload[0] != markerVersion || m.kind > finished || m.outcome.proof > unfinished {
		return m, false
	}
	body := payload[fixedSize:end]
	if m.kind != request {
		m.outcome.reason = strings.ToValidUTF8(string(body), "")
		return m, true
	}
	for len(body) > 0 {
		var p netip.Prefix
		size := 1 + int(body[0])
		if size > len(body) || p.UnmarshalBinary(body[1:size]) != nil {
			return m, false
		}
		m.destinations, body = append(m.destinations, p), body[size:]
	}
	return m, true
}

// packPrefixes encodes prefixes that hold the given ones. It shortens the longest until they fit a marker.
func packPrefixes(prefixes []netip.Prefix) []byte {
	if slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return !p.IsValid() }) {
		return []byte{1, 0}
	}
	prefixes = slices.Clone(prefixes)
	for i, p := range prefixes {
		prefixes[i] = p.Masked()
	}
	for {
		slices.SortFunc(prefixes, netip.Prefix.Compare)
		prefixes = slices.Compact(prefixes)
		size, longest := 0, 0
		for _, p := range prefixes {
			size, longest = size+2+p.Addr().BitLen()/8, max(longest, p.Bits())
		}
		if size <= maxBody {
			break
		}
		for i, p := range prefixes {
			prefixes[i] = netip.PrefixFrom(p.Addr(), min(p.Bits(), longest-1)).Masked()
		}
	}
	var body []byte
	for _, p := range prefixes {
		body, _ = p.AppendBinary(append(body, byte(1+p.Addr().BitLen()/8))) // it never fails
	}
	return body
}
