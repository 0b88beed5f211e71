package main

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	skip := func(reason string) []event {
		return []event{
			{"output", "p", "TestA", "    a_test.go:7: " + reason + "\n"},
			{"output", "p", "TestA", "--- SKIP: TestA (0.00s)\n"},
			{"skip", "p", "TestA", ""},
		}
	}
	for name, c := range map[string]struct {
		events        []event
		strict, fails bool
		want          string
	}{
		"pass": {
			events: []event{{"output", "p", "TestA", "chatter\n"}, {"pass", "p", "TestA", ""}, {"output", "p", "", "ok p\n"}, {"pass", "p", "", ""}},
			want:   "ok p\n1 passed, 0 failed, 0 skipped\n",
		},
		"skip": {events: skip("needs cbc"), want: "skipped p TestA: needs cbc\n0 passed, 0 failed, 1 skipped\n"},
		"strict skip": {
			events: skip("needs cbc"), strict: true, fails: true,
			want: "FAILED p TestA: may not be skipped: needs cbc\n0 passed, 1 failed, 0 skipped\n",
		},
		"strict skip of a peer": {
			events: skip("needs a hand-built peer: bmv2"), strict: true,
			want: "skipped p TestA: needs a hand-built peer: bmv2\n0 passed, 0 failed, 1 skipped\n",
		},
		"failure": {
			events: []event{{"output", "p", "TestA", "wrong\n"}, {"fail", "p", "TestA", ""}, {"fail", "p", "", ""}}, fails: true,
			want: "wrong\nFAILED p TestA\n0 passed, 1 failed, 0 skipped\n",
		},
		"crash": {
			events: []event{{"output", "p", "TestA", "panic\n"}, {"fail", "p", "", ""}}, fails: true,
			want: "panic\nFAILED p\n0 passed, 1 failed, 0 skipped\n",
		},
	} {
		t.Run(name, func(t *testing.T) {
			var in, out strings.Builder
			for _, e := range c.events {
				if err := json.NewEncoder(&in).Encode(e); err != nil {
					t.Fatal(err)
				}
			}
			err := report(strings.NewReader(in.String()), &out, c.strict)
			if out.String() != c.want || (err != nil) != c.fails {
				t.Errorf("got %q and error %v, want %q and failure %v", out.String(), err, c.want, c.fails)
			}
		})
	}
}
