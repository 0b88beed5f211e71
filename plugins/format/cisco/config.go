package cisco

import (
	"cmp"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

// config holds what, in a running configuration, bears on routed packets.
type config struct {
	pos        textfile.Pos
	interfaces []*iface
	byName     map[string]*iface
	lists      map[string][]aclLine
	// vlanDoubt says why routed packets may be filtered on their way through a VLAN.
	vlanDoubt string
}

type iface struct {
	name               string
	addresses          []netip.Prefix
	shutdown, switched bool
	listIn, listOut    string
	reversePath        *reversePath
	// doubt names a setting that may change what happens to packets, and arrivalDoubt one that concerns only those that come in.
	doubt, arrivalDoubt string
}

// reversePath is the setting of `ip verify unicast`.
type reversePath struct{ strict, allowDefault bool }

type aclLine struct {
	sequence int
	extended bool
	words    []string
}

// harmless matches the settings of an interface that show in the forwarding table, or do not bear on it.
var harmless = regexp.MustCompile(`^(no |description |bandwidth |delay |speed |duplex |half-duplex|full-duplex|mtu |media-type |negotiation |` +
	`encapsulation |standby |vrrp |glbp |cdp |lldp |spanning-tree |channel-|lacp |udld |bfd |isis |ospfv3 |clns |logging |snmp |load-interval |` +
	`carrier-delay |keepalive|hold-queue |arp |mac-address |clock |serial |flowcontrol |dampening|ntp |mop |power |mdix |physical-layer |ppp |` +
	`(ip|ipv6) (address|unnumbered|helper-address|ospf|router|rip|eigrp|hello-interval|hold-time|summary-address|authentication|split-horizon|` +
	`bandwidth-percent|pim|igmp|mld|cgmp|dvmrp|flow|accounting|mtu|tcp adjust-mss|redirects|unreachables|proxy-arp|route-cache|mroute-cache|` +
	`dhcp|nd|enable|load-sharing|virtual-reassembly|nbar)\b)`)

func readConfig(s *section) *config {
	c := &config{pos: s.pos, byName: map[string]*iface{}, lists: map[string][]aclLine{}}
	// Pasted text may have lost its indentation, so a block then runs to the next "!" or the next block.
	indented := slices.ContainsFunc(s.lines, func(line string) bool { return strings.TrimLeft(line, " \t") != line && strings.TrimSpace(line) != "" })
	inBlock := func([]string) {}
	outside := inBlock
	for _, line := range s.lines {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		lower := strings.Fields(strings.ToLower(line))
		starts := func(command ...string) bool {
			return len(lower) > len(command) && slices.Equal(lower[:len(command)], command)
		}
		atMargin := line[0] != ' ' && line[0] != '\t'
		switch {
		case starts("interface"):
			block := c.addInterface(words)
			inBlock = block.set
		case starts("ip", "access-list", "standard"), starts("ip", "access-list", "extended"):
			name, extended := words[3], lower[2] == "extended"
			inBlock = func(words []string) { c.addLine(name, extended, words) }
		case starts("access-list"):
			number, _ := strconv.Atoi(words[1])
			c.addLine(words[1], number >= 100 && (number < 1300 || number >= 2000), words[2:])
			inBlock = outside
		case starts("vlan", "filter"):
			c.vlanDoubt, inBlock = "a VLAN filter", outside
		case lower[0][0] == '!' && !atMargin:
		case lower[0][0] == '!', lower[0] == "end", lower[0] == "exit", atMargin && indented:
			inBlock = outside
		default:
			inBlock(words)
		}
	}
	for _, port := range c.interfaces {
		if port.switched && !port.shutdown && port.listIn+port.listOut != "" {
			c.vlanDoubt = "the access list on the switched port " + port.name
		}
	}
	for _, lines := range c.lists {
		if !slices.ContainsFunc(lines, func(l aclLine) bool { return l.sequence == 0 }) {
			slices.SortStableFunc(lines, func(a, b aclLine) int { return cmp.Compare(a.sequence, b.sequence) })
		}
	}
	return c
}

func (c *config) addInterface(words []string) *iface {
	name := textfile.Printable(words[1])
	if _, number := splitInterface(name); number == "" && len(words) > 2 {
		name += textfile.Printable(words[2])
	}
	key := strings.ToLower(name)
	if c.byName[key] == nil {
		c.byName[key] = &iface{name: name}
		c.interfaces = append(c.interfaces, c.byName[key])
	}
	return c.byName[key]
}

// find allows for abbreviated names, and returns nil if no one interface has the name.
func (c *config) find(name string) *iface {
	if exact := c.byName[strings.ToLower(name)]; exact != nil || name == "" {
		return exact
	}
	var found *iface
	kind, number := splitInterface(name)
	for _, candidate := range c.interfaces {
		if k, n := splitInterface(candidate.name); n == number && (strings.HasPrefix(k, kind) || strings.HasPrefix(kind, k)) {
			if found != nil {
				return nil
			}
			found = candidate
		}
	}
	return found
}

func (c *config) addLine(list string, extended bool, words []string) {
	l := aclLine{extended: extended, words: strings.Fields(strings.ToLower(strings.Join(words, " ")))}
	if len(words) > 0 {
		if n, err := strconv.Atoi(words[0]); err == nil {
			l.sequence, l.words = n, l.words[1:]
		}
	}
	if len(l.words) > 0 && l.words[0] != "remark" {
		c.lists[list] = append(c.lists[list], l)
	}
}

var (
	accessGroup = regexp.MustCompile(`^ip access-group \S+ (in|out)$`)
	verify      = regexp.MustCompile(`^ip verify unicast (reverse-path|source reachable-via (rx|any))( allow-default)?( allow-self-ping)?$`)
)

func (f *iface) set(words []string) {
	line := strings.ToLower(strings.Join(words, " "))
	switch {
	case line == "shutdown":
		f.shutdown = true
	case strings.HasPrefix(line, "switchport"):
		f.switched = true
	case accessGroup.MatchString(line) && strings.HasSuffix(line, " in"):
		f.listIn = words[2]
	case accessGroup.MatchString(line):
		f.listOut = words[2]
	case verify.MatchString(line):
		f.reversePath = &reversePath{!strings.Contains(line, " any"), strings.Contains(line, "allow-default") || strings.Contains(line, "reverse-path")}
	case strings.HasPrefix(line, "ip policy "), strings.HasPrefix(line, "ip verify "):
		f.arrivalDoubt = strings.Join(words, " ")
	case !harmless.MatchString(line):
		// The rest of the line may be a key or a password.
		f.doubt = strings.Join(words[:min(len(words), 2)], " ")
	case len(words) >= 4 && strings.HasPrefix(line, "ip address "):
		address, err := netip.ParseAddr(words[2])
		if bits, size := net.IPMask(net.ParseIP(words[3]).To4()).Size(); err == nil && address.Is4() && size > 0 {
			f.addresses = append(f.addresses, netip.PrefixFrom(address, bits))
		}
	case len(words) == 3 && strings.HasPrefix(line, "ipv6 address "):
		if p, err := netip.ParsePrefix(words[2]); err == nil {
			f.addresses = append(f.addresses, p)
		}
	}
}
