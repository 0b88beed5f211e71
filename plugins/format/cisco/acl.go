package cisco

import (
	"math"
	"net/netip"
	"strconv"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

const (
	tcp = 6
	udp = 17
	// maxPorts is how many ports IOS lets one `eq` list.
	maxPorts = 10
)

var protocols = map[string]uint64{
	"icmp": 1, "igmp": 2, "ipinip": 4, "tcp": tcp, "udp": udp, "gre": 47, "esp": 50, "ahp": 51,
	"eigrp": 88, "ospf": 89, "nos": 94, "pim": 103, "pcp": 108, "sctp": 132,
}

var portNames = map[string]uint64{
	"echo": 7, "discard": 9, "daytime": 13, "chargen": 19, "ftp-data": 20, "ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "time": 37,
	"nameserver": 42, "whois": 43, "tacacs": 49, "domain": 53, "bootps": 67, "bootpc": 68, "tftp": 69, "gopher": 70, "finger": 79,
	"www": 80, "hostname": 101, "pop2": 109, "pop3": 110, "sunrpc": 111, "ident": 113, "nntp": 119, "ntp": 123, "msrpc": 135,
	"netbios-ns": 137, "netbios-dgm": 138, "netbios-ss": 139, "snmp": 161, "snmptrap": 162, "xdmcp": 177, "bgp": 179, "irc": 194,
	"dnsix": 195, "mobile-ip": 434, "https": 443, "pim-auto-rp": 496, "isakmp": 500, "exec": 512, "biff": 512, "login": 513, "who": 513,
	"cmd": 514, "syslog": 514, "lpd": 515, "talk": 517, "rip": 520, "uucp": 540, "klogin": 543, "kshell": 544, "non500-isakmp": 4500,
}

// aclParser reads the conditions of one line. Where it stops, its matches hold every packet that the line may match.
type aclParser struct {
	words   []string
	matches []packet.Match
}

// parseACLLine returns matches whose union is the line's packets. If it reports false, they are too wide.
func parseACLLine(l aclLine) ([]packet.Match, bool) {
	p := &aclParser{words: l.words[1:], matches: []packet.Match{{Dst: routed.Everything(packet.IPv4)}}}
	understood := l.words[0] == "permit" || l.words[0] == "deny"
	if l.extended {
		understood = understood && p.extended()
	} else {
		understood = understood && p.address(packet.IPSrc)
	}
	if p.peek() == "log" || p.peek() == "log-input" {
		p.next()
	}
	return p.matches, understood && len(p.words) == 0
}

func (p *aclParser) peek() string {
	if len(p.words) == 0 {
		return ""
	}
	return p.words[0]
}

func (p *aclParser) next() string {
	word := p.peek()
	p.words = p.words[min(1, len(p.words)):]
	return word
}

// anyOf narrows the matches to the packets for which one of the terms holds.
func (p *aclParser) anyOf(terms ...packet.Term) {
	var narrowed []packet.Match
	for _, m := range p.matches {
		for _, t := range terms {
			narrowed = append(narrowed, m.And(t))
		}
	}
	p.matches = narrowed
}

func lookup(names map[string]uint64, word string, bits int) (uint64, bool) {
	if n, ok := names[word]; ok {
		return n, true
	}
	n, err := strconv.ParseUint(word, 10, bits)
	return n, err == nil
}

func (p *aclParser) extended() bool {
	name := p.next()
	protocol, ok := lookup(protocols, name, 8)
	if name != "ip" && !ok {
		return false
	}
	if protocol != 0 {
		p.anyOf(packet.Exact(packet.IPProto, packet.Uint(protocol)))
	}
	hasPorts := protocol == tcp || protocol == udp
	if !p.address(packet.IPSrc) || (hasPorts && !p.ports(packet.L4Src)) || !p.address(packet.IPDst) || (hasPorts && !p.ports(packet.L4Dst)) {
		return false
	}
	if protocol == tcp && p.peek() == "established" {
		p.next()
		ack, rst := packet.Uint(0x10), packet.Uint(0x04)
		p.anyOf(packet.Masked(packet.TCPFlags, ack, ack), packet.Masked(packet.TCPFlags, rst, rst))
	}
	return true
}

// address reads "any", "host A", or an address and the mask of its wild bits.
func (p *aclParser) address(field packet.Field) bool {
	word := p.next()
	if word == "any" {
		return true
	}
	host := word == "host"
	if host {
		word = p.next()
	}
	a, err := netip.ParseAddr(word)
	if err != nil || !a.Is4() {
		return false
	}
	mask := packet.Leading(32)
	if wild, err := netip.ParseAddr(p.peek()); err == nil && wild.Is4() && !host {
		p.next()
		mask = mask.AndNot(packet.Addr(wild))
	}
	bits := packet.MaxWidth - mask.Not().Len()
	if field != packet.IPDst || mask != packet.Leading(bits) {
		p.anyOf(packet.Masked(field, packet.Addr(a), mask))
		return true
	}
	for i := range p.matches {
		p.matches[i].Dst = netip.PrefixFrom(a, bits).Masked()
	}
	return true
}

func (p *aclParser) ports(field packet.Field) bool {
	operator := p.peek()
	if operator != "eq" && operator != "neq" && operator != "lt" && operator != "gt" && operator != "range" {
		return true
	}
	p.next()
	var ports []uint64
	for len(ports) < maxPorts {
		n, ok := lookup(portNames, p.peek(), 16)
		if !ok {
			break
		}
		p.next()
		ports = append(ports, n)
	}
	var terms []packet.Term
	between := func(low, high int) {
		if low <= high {
			terms = append(terms, packet.Between(field, packet.Uint(uint64(low)), packet.Uint(uint64(high))))
		}
	}
	switch {
	case operator == "eq" && len(ports) > 0 && p.portsEnd():
		for _, n := range ports {
			terms = append(terms, packet.Exact(field, packet.Uint(n)))
		}
	case operator == "range" && len(ports) == 2:
		between(int(ports[0]), int(ports[1]))
	case operator == "eq" || operator == "range" || len(ports) != 1 || !p.portsEnd():
		return false
	default:
		if operator != "gt" {
			between(0, int(ports[0])-1)
		}
		if operator != "lt" {
			between(int(ports[0])+1, math.MaxUint16)
		}
	}
	p.anyOf(terms...)
	return true
}

// portsEnd reports false if the next word could be the unknown name of one more port.
func (p *aclParser) portsEnd() bool {
	switch p.peek() {
	case "", "any", "host", "log", "log-input", "established":
		return true
	}
	_, err := netip.ParseAddr(p.peek())
	return err == nil
}
