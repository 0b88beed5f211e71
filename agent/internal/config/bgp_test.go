package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent/internal/config"
)

func TestBGPDefaults(t *testing.T) {
	c, err := config.Parse("agent.yaml", []byte(head+`devices:
  r1: {target: linux, bgp: {api: 50051}}
  r2: {target: linux, netns: r2, bgp: {api: "unix:r2.sock", undecided: reject, max-hold: 1s}}
  s3: {target: 1, listen: 2, profile: basic, bgp: {config: g.toml, next-hops: {"fe80::2%eth1": {port: 1, mac: "02:00:00:00:00:01"}}}}`))
	if err != nil {
		t.Fatal(err)
	}
	here, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	if b := c.BGP[0]; b.API != "127.0.0.1:50051" || !b.PassUndecided || b.MaxHold != 5*time.Second || b.StaleAfter != 2*time.Minute || b.TLS != nil {
		t.Errorf("got %+v", b)
	}
	if b := c.BGP[1]; b.API != "unix://"+filepath.Join(here, "r2.sock") || b.PassUndecided || b.MaxHold != time.Second {
		t.Errorf("got %+v", b)
	}
	if b := c.BGP[2]; b.File != "g.toml" || b.NextHops[0].Address.Zone() != "eth1" || b.NextHops[0].Port != "1" || b.NextHops[0].MAC[5] != 1 {
		t.Errorf("got %+v", b)
	}
}

func TestBGPFaultsAreNamed(t *testing.T) {
	const linux, p4 = "r1: {target: linux, bgp: ", "s1: {target: 1, listen: 2, profile: basic, bgp: "
	for devices, want := range map[string]string{
		linux + "{}}":                        "needs api or config",
		linux + "}":                          `"bgp" has no value`,
		linux + "true}":                      "expected",
		linux + "{apy: 1}}":                  `did you mean "api"?`,
		linux + "{api: 'http://x:1'}}":       "is not an address",
		linux + "{api: 'unix:'}}":            "is not the address of a socket",
		linux + "{api: 1, max-hold: 0s}}":    "max-hold is 0s",
		linux + "{api: 1, stale-after: 2h}}": "at most an hour",
		linux + "{api: 1, undecided: hold}}": "pass, reject",
		linux + "{api: 1, election-id: 1}}":  "is for a P4 switch",
		linux + "{config: g, tls: {}}}":      "tls is for attaching",
		linux + "{config: g}, netns: r1}":    "r1 has another",
		linux + "{api: 1}}, " + p4 + "{api: 1, next-hops: {10.0.0.1: {port: 1}}}}":       "the same api",
		linux + "{config: g}}, " + p4 + "{config: h, next-hops: {10.0.0.1: {port: 1}}}}": "embeds one GoBGP",
		p4 + "{api: 3}}": "needs next-hops",
		p4 + "{api: 3, next-hops: {'fe80::1': {port: 1}}}}":                         "fe80::2%eth1",
		p4 + "{api: 3, next-hops: {10.0.0.1: {}}}}":                                 `"port" is missing`,
		p4 + "{api: 3, next-hops: {10.0.0.1: {port: 1, mac: here}}}}":               "is not a MAC address",
		p4 + "{api: 3, next-hops: {'fd00::1': {port: 1}, 'fd00:0::1': {port: 2}}}}": "given twice",
	} {
		_, err := config.Parse("agent.yaml", []byte(head+"devices: {"+devices+"}"))
		if err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "agent.yaml:3:") {
			t.Errorf("%s\ngot %v, want %q", devices, err, want)
		}
	}
}
