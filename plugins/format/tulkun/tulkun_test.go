package tulkun_test

import (
	"testing"

	"github.com/interlock-net/interlock/plugins/format/internal/fibtest"
	_ "github.com/interlock-net/interlock/plugins/format/tulkun"
)

const sequence = "rule_incremental/incremental_sequence"

var sample = fibtest.Files{
	"topology":           "a p1 b p1\na p2 b p2\n",
	"rule/a":             "fw 0 0 drop\nALL 167772160 8 p1 p2\nANY 184549376 8 p1 p2\n",
	"rule/b":             "fw 167772160 8 lan.0\n",
	"rule_incremental/a": "fw 167772160 8 p1.0\n",
	sequence: `a insert 167772160 8 p1
a delete 167772160 8 p2
a modify 167772160 8 p2 p1
a modify 167772160 8 p1.5 p2
b insert 0 0 p1
b insert 0 0 p2
a delete 167772160 8 p2`,
}

const links = `
links:
  - {endpoints: ["a:p1", "b:p1"]}
  - {endpoints: ["a:p2", "b:p2"]}
`

func TestSnapshot(t *testing.T) {
	fibtest.Expect(t, sample, false, `
version: 1
devices:
  a:
    ports: [drop]
    rules:
      - {match: {ip.dst: 0.0.0.0/0}, drop: true}
      - {match: {ip.dst: 10.0.0.0/8}, copy: [p1, p2]}
      - {match: {ip.dst: 11.0.0.0/8}, out: [p1, p2]}
  b:
    external: [lan]
    rules:
      - {match: {ip.dst: 10.0.0.0/8}, out: lan}`+links)
}

func TestReplayKeepsThePlaceOfUpdatesThatDoNothing(t *testing.T) {
	fibtest.Expect(t, sample, true, `
version: 1
devices:
  a:
    rules:
      - {match: {ip.dst: 10.0.0.0/8}, out: p1}
  b:
    rules: []`+links+`updates:
  - []
  - []
  - []
  - {device: a, modify: {match: {ip.dst: 10.0.0.0/8}, out: p2}}
  - {device: b, insert: {match: {ip.dst: 0.0.0.0/0}, out: p1}}
  - []
  - {device: a, delete: {match: {ip.dst: 10.0.0.0/8}}}
# data/`+sequence+`:6: 0.0.0.0/0 already has a route to another port, which is kept
`)
}

func TestFaults(t *testing.T) {
	fibtest.Refuse(t, sample, sequence, "a insert 0 0 p1\naa insert 0 0 p1", `unknown device "aa": did you mean "a"?`)
	fibtest.Refuse(t, sample, sequence, "a modify 0 0 p1", "oldPort newPort")
	fibtest.Refuse(t, sample, sequence, "a isnert 0 0 p1", `did you mean "insert"?`)
	fibtest.Refuse(t, sample, sequence, "a", "has 1 field:")
}

func FuzzTulkun(f *testing.F) { fibtest.Fuzz(f, sample) }
