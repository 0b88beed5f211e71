package format_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/fibtest"
)

func init() {
	for _, name := range []string{"left", "right"} {
		format.Register(format.Format{
			Name:   name,
			Detect: func(files *format.Files) bool { return files.Has(name) },
			Read:   func(*format.Files, format.Options) (*format.Document, error) { return &format.Document{}, nil },
		})
	}
}

func TestFormatIsChosenByContent(t *testing.T) {
	left := fibtest.Archive(t, fibtest.Files{"wrapper/left": "", "wrapper/other": ""})
	for _, c := range []struct {
		files      fibtest.Files
		open, flag string
		want       string
	}{
		{fibtest.Files{"net.txt": twoDevices}, "net.txt", "", format.Native},
		{fibtest.Files{"LEFT": "", "README": ""}, "", "", "left"},
		{fibtest.Files{"data": string(left)}, "data", "", "left"},
		{fibtest.Files{"data.tar.gz": string(left), "README": ""}, "", "", "left"},
		{fibtest.Files{"n.tgz": string(fibtest.Archive(t, fibtest.Files{"net.yaml": twoDevices}))}, "n.tgz", "", format.Native},
		{fibtest.Files{"left": "", "right": ""}, "", "", "any of the formats left, right: choose one with --format"},
		{fibtest.Files{"left": "", "right": ""}, "", "Right", "right"},
		{fibtest.Files{"left": ""}, "", "lfet", `did you mean "left"?`},
		{fibtest.Files{"notes": "hello"}, "notes", "", "the formats are interlock, left, right"},
		{fibtest.Files{"a.yaml": twoDevices, "b.yaml": ""}, "", "", "give the network file itself"},
		{fibtest.Files{"blob": "\x00\x01\x02\x03\x04"}, "blob", "", "this is not text"},
		{fibtest.Files{}, "", "", "there are no files in it"},
		{fibtest.Files{}, "absent", "", "absent: no such file"},
	} {
		dir := t.TempDir()
		for name, text := range c.files {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		doc, err := format.Load(filepath.Join(dir, c.open), format.Options{Format: c.flag})
		if err == nil && doc.Format != c.want || err != nil && (!strings.Contains(c.want, " ") || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("want %q, got %+v, %v", c.want, doc, err)
		}
	}
}
