package entry_test

import (
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testenv"
)

func encodings(tb testing.TB) map[string][]byte {
	tb.Helper()
	must := func(data []byte, err error) []byte {
		if err != nil {
			tb.Fatal(err)
		}
		return data
	}
	info := sample(tb).Info()
	text := prototext.Format(info)
	return map[string][]byte{
		"text":    []byte(text),
		"JSON":    must(protojson.Marshal(info)),
		"binary":  must(proto.Marshal(info)),
		"Windows": []byte("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")),
		"UTF-16":  must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(text))),
	}
}

func TestEveryEncodingGivesTheSameProgram(t *testing.T) {
	for name, data := range encodings(t) {
		if got, err := entry.ParseProgram(name, data); err != nil || !proto.Equal(got.Info(), sample(t).Info()) {
			t.Errorf("%s: the program differs (%v)", name, err)
		}
	}
}

func TestBadP4Info(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "f: this P4Info describes no program",
		"tables {\n  sise: 1\n}":       "f:2: not a valid P4Info: unknown field: sise",
		"{\n\n\"header_types\": []}":   "f:3: not a valid P4Info: unknown field",
		"tables {preamble {name:'a'}}": `f: table "a" has no id`,
		"tables {preamble {id:1 name:'a'}} tables {preamble {id:1 name:'b'}}":   `"a" and "b" both have the id 1`,
		"tables {preamble {id:1 name:'a'} action_refs {id:7}}":                  `table "a": no action has the id 7`,
		"tables {preamble {id:1} match_fields {name:'m' bitwidth: 2000000000}}": `"m" is 2000000000 bits wide`,
		"registers {type_spec {" + strings.Repeat("tuple {members {", 100_000):  "recursion",
	} {
		if _, err := entry.ParseProgram("f", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestPublicP4InfoFiles(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Data(t, "p4"), "*", "p4info.txtpb"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no P4Info (%v)", err)
	}
	for _, path := range paths {
		if _, err := entry.ReadProgram(path); err != nil {
			t.Error(err)
		}
	}
}

func FuzzParseProgram(f *testing.F) {
	for _, data := range encodings(f) {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := entry.ParseProgram("file", data); err != nil && !strings.HasPrefix(err.Error(), "file:") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
