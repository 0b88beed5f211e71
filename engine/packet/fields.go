// Package packet describes packet headers: named fields, their values, and matches on them.
package packet

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Field identifies a header or metadata field within its [Fields].
type Field uint16

// The fields that every network has.
const (
	EthType Field = iota
	IPDst
	IPSrc
	IPProto
	L4Dst
	L4Src
	TCPFlags
	IPDSCP
	VLAN
	MPLS
	EthDst
	EthSrc
)

const (
	// MaxFields limits the fields of one network, inner ones included.
	MaxFields = 1024
	// StackDepth is how many values of one field a packet carries when headers are pushed.
	StackDepth = 4
)

// Family tells how to read the address fields. It follows from [EthType].
type Family uint8

// The families.
const (
	IPv4 Family = iota
	IPv6
	NotIP
)

// FamilyOf returns the family of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// EthType returns the value of [EthType] that marks IPv4 or IPv6.
func (f Family) EthType() Value {
	if f == IPv6 {
		return Uint(0x86dd)
	}
	return Uint(0x0800)
}

// Notation is how people write a field's values.
type Notation uint8

// The notations.
const (
	Number Notation = iota
	Address
	MAC
	Protocol
	EtherType
)

// Spec describes a field.
type Spec struct {
	Name     string
	Width    int
	Notation Notation
	// Scratch marks metadata: it is zero when a packet enters a device, and does not cross links.
	Scratch bool
}

// Fields is the set of fields of one network. It only grows.
type Fields struct {
	specs  []Spec
	byName map[string]Field
	stacks map[Field][]Field
}

// NewFields returns the standard fields.
func NewFields() *Fields {
	fs := &Fields{byName: map[string]Field{}, stacks: map[Field][]Field{}, specs: []Spec{
		EthType:  {Name: "eth.type", Width: 16, Notation: EtherType},
		IPDst:    {Name: "ip.dst", Width: 128, Notation: Address},
		IPSrc:    {Name: "ip.src", Width: 128, Notation: Address},
		IPProto:  {Name: "ip.proto", Width: 8, Notation: Protocol},
		L4Dst:    {Name: "l4.dst", Width: 16},
		L4Src:    {Name: "l4.src", Width: 16},
		TCPFlags: {Name: "tcp.flags", Width: 8},
		IPDSCP:   {Name: "ip.dscp", Width: 6},
		VLAN:     {Name: "vlan", Width: 12},
		MPLS:     {Name: "mpls", Width: 20},
		EthDst:   {Name: "eth.dst", Width: 48, Notation: MAC},
		EthSrc:   {Name: "eth.src", Width: 48, Notation: MAC},
	}}
	for f, spec := range fs.specs {
		fs.byName[spec.Name] = Field(f)
	}
	return fs
}

var fieldName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.$\[\]]*$`)

// Add declares a field. Declaring the same field again returns the first one.
func (fs *Fields) Add(spec Spec) (Field, error) {
	if f, ok := fs.byName[spec.Name]; ok {
		if fs.specs[f] != spec {
			return 0, fmt.Errorf("field %s is already declared differently, with %d bits", spec.Name, fs.specs[f].Width)
		}
		return f, nil
	}
	switch {
	case !fieldName.MatchString(spec.Name) || spec.Name == "in_port":
		return 0, fmt.Errorf("%q cannot name a field: use letters, digits, '_' and '.', and not in_port", spec.Name)
	case spec.Width < 1 || spec.Width > MaxWidth:
		return 0, fmt.Errorf("field %s is %d bits wide: the limit is 1 to %d, so split it", spec.Name, spec.Width, MaxWidth)
	case spec.Notation == Address && spec.Width != MaxWidth:
		return 0, fmt.Errorf("address field %s must be %d bits wide", spec.Name, MaxWidth)
	case len(fs.specs) == MaxFields:
		return 0, fmt.Errorf("field %s is one too many: the limit is %d", spec.Name, MaxFields)
	}
	f := Field(len(fs.specs))
	fs.specs = append(fs.specs, spec)
	fs.byName[spec.Name] = f
	return f, nil
}

// MakeStack lets f be pushed and popped. It declares the values beneath the outermost,
// as the fields NAME.2 to NAME.4.
func (fs *Fields) MakeStack(f Field) error {
	if fs.stacks[f] != nil {
		return nil
	}
	stack := []Field{f}
	for depth := 2; depth <= StackDepth; depth++ {
		spec := fs.specs[f]
		spec.Name = fmt.Sprintf("%s.%d", spec.Name, depth)
		inner, err := fs.Add(spec)
		if err != nil {
			return err
		}
		stack = append(stack, inner)
	}
	fs.stacks[f] = stack
	return nil
}

// Stack returns f and the fields beneath it, outermost first, or nil before [Fields.MakeStack].
func (fs *Fields) Stack(f Field) []Field { return fs.stacks[f] }

// Len returns the number of fields. They are numbered from 0.
func (fs *Fields) Len() int { return len(fs.specs) }

// Spec describes f.
func (fs *Fields) Spec(f Field) Spec { return fs.specs[f] }

// Lookup finds a field by name, in any letter case if that leaves no doubt.
func (fs *Fields) Lookup(name string) (Field, bool) {
	if f, ok := fs.byName[name]; ok {
		return f, true
	}
	alike := func(s Spec) bool { return strings.EqualFold(s.Name, name) }
	i := slices.IndexFunc(fs.specs, alike)
	if i < 0 || slices.ContainsFunc(fs.specs[i+1:], alike) {
		return 0, false
	}
	return Field(i), true
}

// Names returns the name of each field, in order.
func (fs *Fields) Names() []string {
	names := make([]string, len(fs.specs))
	for i, spec := range fs.specs {
		names[i] = spec.Name
	}
	return names
}

// Packet holds one value for each field, indexed by [Field]. Fields past its end are zero.
type Packet []Value

// Get returns the value of f.
func (p Packet) Get(f Field) Value {
	if int(f) < len(p) {
		return p[f]
	}
	return Value{}
}

// Family returns the family of the packet's addresses.
func (p Packet) Family() Family { return familyOfType(p.Get(EthType)) }

func familyOfType(ethType Value) Family {
	switch ethType {
	case IPv4.EthType():
		return IPv4
	case IPv6.EthType():
		return IPv6
	}
	return NotIP
}
