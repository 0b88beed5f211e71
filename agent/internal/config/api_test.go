package config_test

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent/internal/config"
)

func TestAPIHoldAndData(t *testing.T) {
	parse := func(keys string) (*config.Config, error) {
		return config.Parse(filepath.Join("etc", "west.yaml"), []byte(head+keys+"\n"+s1))
	}
	c, err := parse("")
	if err != nil || c.API != nil || c.Data != filepath.Join("etc", "west.data") || c.Hold != (config.Hold{Deadline: 10 * time.Second, Limit: 1000}) {
		t.Errorf("the defaults are %+v, %v", c, err)
	}
	for _, api := range []string{"9550", "':9550'", "{listen: 9550}"} {
		c, err := parse("data: state\nhold: {limit: 5}\napi: " + api)
		if err != nil || c.API.Listen != "127.0.0.1:9550" || c.Data != filepath.Join("etc", "state") || c.Hold != (config.Hold{Deadline: 10 * time.Second, Limit: 5}) {
			t.Errorf("%s gives %+v, %v", api, c, err)
		}
	}
	for keys, want := range map[string]string{
		"api: yes":                           "is not an address",
		"api: [1]":                           "expected",
		"api: 9551":                          "both use",
		"api: {}":                            `"listen" is missing`,
		"api: {listen: 1, listen-tls: }":     "has no value",
		"api: {listen: 1, tls: {}}":          "unknown key",
		"hold: 5s":                           "expected",
		"hold: {deadline: 0s}":               "no time",
		"hold: {limit: 0}":                   "from 1 to",
		"hold: {deadline: 1s, limits: 1000}": `did you mean "limit"?`,
	} {
		if _, err := parse(keys); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "west.yaml:3") {
			t.Errorf("%s gives %v, want line 3 and %q", keys, err, want)
		}
	}
}
