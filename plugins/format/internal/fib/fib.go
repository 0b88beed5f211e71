// Package fib holds what the layouts of research verifiers share: lines of links, and lines of IPv4 routes.
package fib

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// maxPeers limits the links of one port.
const maxPeers = 1024

// Builder makes a document. In all these layouts, a port in no link leads out of the network.
type Builder struct {
	*format.Document
	Files *format.Files
	// Drop is the action of every rule that drops.
	Drop *network.Action

	devices  map[string]network.Node
	ports    map[portName]network.Port
	forwards map[network.Port]*network.Action
}

type portName struct {
	device network.Node
	folded string
}

// New returns a builder of an empty network.
func New(files *format.Files) *Builder {
	return &Builder{
		Document: &format.Document{Network: network.Network{Topology: network.NewTopology()}},
		Files:    files,
		Drop:     &network.Action{Verb: network.Drop},
		devices:  map[string]network.Node{},
		ports:    map[portName]network.Port{},
		forwards: map[network.Port]*network.Action{},
	}
}

// Notef adds a note.
func (b *Builder) Notef(layout string, args ...any) {
	b.Notes = append(b.Notes, fmt.Sprintf(layout, args...))
}

// Lines calls read for each line of a file that is not blank or a comment, and places its errors.
func (b *Builder) Lines(name string, read func(at textfile.Pos, words []string) error) error {
	text, err := b.Files.Read(name)
	if err != nil {
		return err
	}
	at := b.Files.Pos(name, 0)
	for line, words := range textfile.Records(text) {
		at.Line = line
		if err := read(at, words); err != nil {
			return at.Wrap(err)
		}
	}
	if at.Line == 0 {
		b.Notef("%s is empty", at)
	}
	return nil
}

// Malformed returns the error for a line with the wrong number of words.
func Malformed(at textfile.Pos, words []string, shape string) error {
	count := strconv.Itoa(len(words)) + " fields"
	if len(words) == 1 {
		count = "1 field"
	}
	return at.Errorf("%q has %s", strings.Join(words, " "), count).WithFix("write %q", shape)
}

// Keyword returns the index of a word among the known ones, in any letter case.
func Keyword(at textfile.Pos, word string, known ...string) (int, error) {
	if i := slices.IndexFunc(known, func(k string) bool { return strings.EqualFold(k, word) }); i >= 0 {
		return i, nil
	}
	return 0, at.Unknown("keyword", word, known)
}

// Links reads a file of links, and adds their devices. Physical turns a port's name into that of its link's end.
func (b *Builder) Links(name string, link func(from, to network.Port), physical func(string) string) error {
	return b.Lines(name, func(at textfile.Pos, words []string) error {
		if len(words) != 4 {
			return Malformed(at, words, "device port device port")
		}
		var ends [2]network.Port
		for i := range ends {
			device, err := b.Declare(words[2*i])
			if err != nil {
				return err
			}
			if ends[i] = b.NamedPort(device, physical(words[2*i+1])); len(b.Port(ends[i]).Peers) >= maxPeers {
				return at.Errorf("%s is in too many links: the limit is %d", b.PortName(ends[i]), maxPeers)
			}
		}
		link(ends[0], ends[1])
		return nil
	})
}

// Find finds a device by its name in any letter case.
func (b *Builder) Find(name string) (network.Node, bool) {
	device, ok := b.devices[strings.ToLower(name)]
	return device, ok
}

// Declare returns a device, adding it if need be.
func (b *Builder) Declare(name string) (network.Node, error) {
	if device, ok := b.Find(name); ok {
		return device, nil
	}
	device, err := b.AddDevice(name)
	if err == nil {
		b.devices[strings.ToLower(name)] = device
	}
	return device, err
}

// Device returns a device that must be known.
func (b *Builder) Device(at textfile.Pos, name string) (network.Node, error) {
	if device, ok := b.Find(name); ok {
		return device, nil
	}
	names := make([]string, b.Nodes())
	for i := range names {
		names[i] = b.Node(network.Node(i)).Name
	}
	return 0, at.Unknown("device", name, names)
}

// NamedPort returns a port by its name in any letter case, adding it if need be.
func (b *Builder) NamedPort(device network.Node, name string) network.Port {
	key := portName{device, strings.ToLower(name)}
	if _, ok := b.ports[key]; !ok {
		b.ports[key] = b.AddPort(device, name)
	}
	return b.ports[key]
}

// Forward returns the one action that sends out of a port. Call it after [Builder.Links].
// If the port is in no link and is named by one of discards, that action drops.
func (b *Builder) Forward(device network.Node, name string, discards ...string) *network.Action {
	port := b.NamedPort(device, name)
	if b.forwards[port] == nil {
		switch linked := len(b.Port(port).Peers) > 0; {
		case !linked && slices.Contains(discards, strings.ToLower(name)):
			b.forwards[port] = &network.Action{Verb: network.Drop}
			return b.forwards[port]
		case !linked:
			b.MarkExternal(port)
		}
		b.forwards[port] = network.Forward(port)
	}
	return b.forwards[port]
}

// Number reads a decimal number. What names it in errors.
func Number(at textfile.Pos, what, word string, most uint64) (uint64, error) {
	n, err := strconv.ParseUint(word, 10, 64)
	if err != nil || n > most {
		return 0, at.Errorf("the %s %q is not a number from 0 to %d", what, word, most)
	}
	return n, nil
}

// Address reads an IPv4 address, with dots or as one number.
func Address(at textfile.Pos, word string) (uint32, error) {
	if n, err := strconv.ParseUint(word, 10, 32); err == nil {
		return uint32(n), nil
	}
	if a, err := netip.ParseAddr(word); err == nil && a.Is4() {
		return uint32(packet.Addr(a).Hi >> 32), nil
	}
	return 0, at.Errorf("%q is not an IPv4 address", word).WithFix("write a number from 0 to %d, or four with dots", uint32(math.MaxUint32))
}

// Route returns the key of a route, with its length as its priority.
func (b *Builder) Route(at textfile.Pos, device network.Node, address, length string) (Key, error) {
	a, err := Address(at, address)
	if err != nil {
		return Key{}, err
	}
	bits, err := Number(at, "prefix length", length, 32)
	if err != nil {
		return Key{}, err
	}
	prefix := Prefix{a, uint8(bits)}
	if masked := a &^ (math.MaxUint32 >> bits); masked != a {
		return Key{}, at.Errorf("%s %s is %s, which has host bits set", address, length, prefix).
			WithFix("did you mean %d %d (%s)?", masked, bits, Prefix{masked, prefix.Length})
	}
	return Key{b.Node(device).Tables[0], prefix, int32(bits)}, nil
}
