package config

import (
	"crypto/tls"
	"path/filepath"
	"strings"
	"time"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	defaultMaxHold    = 5 * time.Second
	defaultStaleAfter = 2 * time.Minute
)

// BGP is the source of one device's routes.
type BGP struct {
	Pos    textfile.Pos
	Device string
	// File is the configuration of an embedded GoBGP, or empty to attach to one that runs.
	File string
	// API is HOST:PORT or unix://PATH. An embedded GoBGP listens there, and need not have one.
	API                 string
	TLS                 *tls.Config
	MaxHold, StaleAfter time.Duration
	PassUndecided       bool
	// NextHops and ElectionID are for a P4 switch. The id is zero if the agent takes no part in arbitration.
	NextHops   []NextHop
	ElectionID uint64
}

type bgpDoc struct {
	API        *yamlfile.Node `yaml:"api"`
	TLS        *targetTLSDoc  `yaml:"tls"`
	Config     string         `yaml:"config"`
	MaxHold    time.Duration  `yaml:"max-hold"`
	StaleAfter time.Duration  `yaml:"stale-after"`
	Undecided  *yamlfile.Node `yaml:"undecided"`
	NextHops   *yamlfile.Node `yaml:"next-hops"`
	ElectionID uint64         `yaml:"election-id"`
}

// bgp reads the key bgp of a device, which may be nil. Call it after [reader.place].
func (r *reader) bgp(c *Config, device string, n *yamlfile.Node) error {
	if n == nil {
		return nil
	}
	doc := bgpDoc{MaxHold: defaultMaxHold, StaleAfter: defaultStaleAfter}
	if err := decodeFilled(n, &doc); err != nil {
		return err
	}
	b := &BGP{Pos: n.Pos, Device: device, File: r.path(doc.Config), MaxHold: doc.MaxHold, StaleAfter: doc.StaleAfter}
	for _, key := range []string{"max-hold", "stale-after"} {
		if d, err := n.Get(key).Duration(); err == nil && (d <= 0 || d > time.Hour) {
			return n.Get(key).Errorf("%s is %v, and must be above zero and at most an hour", key, d)
		}
	}
	rejects, err := isSecond(doc.Undecided, "answer", "pass", "reject")
	if err != nil {
		return err
	}
	if b.API, err = r.bgpAPI(doc.API); err != nil {
		return err
	}
	var secured Endpoint
	if err := r.secure(&secured, nil, doc.TLS); err != nil {
		return err
	}
	b.PassUndecided, b.TLS, b.ElectionID = !rejects, secured.TargetTLS, doc.ElectionID
	if err := b.readSwitch(n, doc.NextHops, c.Places[device].Linux); err != nil {
		return err
	}
	return c.addBGP(b)
}

func (r *reader) bgpAPI(n *yamlfile.Node) (string, error) {
	if n == nil {
		return "", nil
	}
	text, err := n.Text()
	if err != nil {
		return "", err
	}
	path, isPath := strings.CutPrefix(strings.TrimSpace(text), "unix:")
	if !isPath {
		return address(n, 1)
	}
	if path = r.path(strings.TrimPrefix(path, "//")); path == "" || strings.ContainsAny(path, ",?#%") {
		return "", n.Errorf("%q is not the address of a socket", text).WithFix("write unix:PATH, with none of , ? # and %% in the path")
	}
	path, err = filepath.Abs(path)
	return "unix://" + path, n.Wrap(err)
}

func (c *Config) addBGP(b *BGP) error {
	const attach = "run gobgpd there, and give its api"
	switch place := c.Places[b.Device]; {
	case b.File == "" && b.API == "":
		return b.Pos.Errorf("bgp needs api or config").WithFix("give api to attach to a gobgpd, or config to run GoBGP in the agent")
	case b.File != "" && b.TLS != nil:
		return b.Pos.Errorf("tls is for attaching to a gobgpd, and config runs GoBGP in the agent")
	case b.File != "" && place.Linux && place.Namespace != "":
		return b.Pos.Errorf("an embedded GoBGP runs in the agent's network namespace, and %s has another", b.Device).WithFix(attach)
	}
	for _, other := range c.BGP {
		switch {
		case other.File != "" && b.File != "":
			return b.Pos.Errorf("an agent embeds one GoBGP, and %s has it", other.Device).WithFix(attach)
		case other.API == b.API:
			return b.Pos.Errorf("%s and %s have the same api", other.Device, b.Device)
		}
	}
	c.BGP = append(c.BGP, b)
	return nil
}
