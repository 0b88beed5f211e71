package flash_test

import (
	"testing"

	_ "github.com/interlock-net/interlock/plugins/format/flash"
	"github.com/interlock-net/interlock/plugins/format/internal/fibtest"
)

var sample = fibtest.Files{
	"topology":   "a p1 b p1\na p1 c p1\n",
	"aapnotcomp": "fw 167772160 8 p1.0\nfw 167772160 8 p2.0\n",
	"bapnotcomp": "fw 0 0 dsc.0\nfw 167772161 32 ae0.100",
}

const tail = `
  c:
    rules: []
links:
  - {endpoints: ["a:p1", "b:p1"]}
  - {endpoints: ["a:p1", "c:p1"], shared: true}
`

const note = "# data/aapnotcomp:2: 10.0.0.0/8 is listed again with another port; the first line is kept\n"

func TestSnapshot(t *testing.T) {
	fibtest.Expect(t, sample, false, `
version: 1
devices:
  a:
    external: [p2]
    rules:
      - {match: {ip.dst: 10.0.0.0/8}, out: p1}
  b:
    ports: [dsc]
    external: [ae0]
    rules:
      - {match: {ip.dst: 0.0.0.0/0}, drop: true}
      - {match: {ip.dst: 10.0.0.1}, out: ae0}`+tail+note)
}

func TestReplayInsertsAllThenDeletesInReverse(t *testing.T) {
	fibtest.Expect(t, sample.With("bapnotcomp", "fw 0 0 p1"), true, `
version: 1
devices:
  a:
    external: [p2]
    rules: []
  b:
    rules: []`+tail+`updates:
  - {device: a, insert: {match: {ip.dst: 10.0.0.0/8}, out: p1}}
  - []
  - {device: b, insert: {match: {ip.dst: 0.0.0.0/0}, out: p1}}
  - {device: b, delete: {match: {ip.dst: 0.0.0.0/0}}}
  - []
  - {device: a, delete: {match: {ip.dst: 10.0.0.0/8}}}
`+note)
}

func TestFaults(t *testing.T) {
	fibtest.Refuse(t, sample, "topology", "a 1 b 1\n\na 2 b", `write "device port device port"`)
	fibtest.Refuse(t, sample, "aapnotcomp", "fw 167772161 8 p1", "did you mean 167772160 8 (10.0.0.0/8)?")
	fibtest.Refuse(t, sample, "aapnotcomp", "fw 0 33 p1", "from 0 to 32")
	fibtest.Refuse(t, sample, "aapnotcomp", "fw 4294967296 32 p1", "not an IPv4 address")
	fibtest.Refuse(t, sample, "aapnotcomp", "fw 0 0 p1 p2", "has 5 fields")
	fibtest.Refuse(t, sample, "aapnotcomp", "fwd 0 0 p1", `did you mean "fw"?`)
}

func FuzzFlash(f *testing.F) { fibtest.Fuzz(f, sample) }
