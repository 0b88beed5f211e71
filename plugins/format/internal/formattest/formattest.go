// Package formattest holds what the tests of every format share.
package formattest

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// Files maps names to contents.
type Files map[string]string

// With returns the files with one more, or with one replaced.
func (f Files) With(name, text string) Files {
	other := maps.Clone(f)
	other[name] = text
	return other
}

// Without returns the files but one.
func (f Files) Without(name string) Files {
	other := maps.Clone(f)
	delete(other, name)
	return other
}

// Edit returns the files with the first occurrence of old replaced in one.
func (f Files) Edit(name, old, replacement string) Files {
	if !strings.Contains(f[name], old) {
		panic(name + " does not contain " + old)
	}
	return f.With(name, strings.Replace(f[name], old, replacement, 1))
}

// Save writes the files, and returns their folder, or the file if there is only one.
func (f Files) Save(tb testing.TB) string {
	tb.Helper()
	folder := tb.TempDir()
	for name, text := range f {
		file := filepath.Join(folder, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o700), os.WriteFile(file, []byte(text), 0o600)); err != nil {
			tb.Fatal(err)
		}
		if len(f) == 1 {
			return file
		}
	}
	return folder
}

func (f Files) archive(tb testing.TB) []byte {
	tb.Helper()
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		err := w.WriteHeader(&tar.Header{Name: "net/" + name, Size: int64(len(f[name]))})
		if err == nil {
			_, err = w.Write([]byte(f[name]))
		}
		if err != nil {
			tb.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		tb.Fatal(err)
	}
	return out.Bytes()
}

// Load reads a path, which must be recognised as being in the named format.
func Load(tb testing.TB, name, path string) *Network {
	tb.Helper()
	doc, err := format.Load(path, format.Options{})
	if err != nil {
		tb.Fatal(err)
	}
	if doc.Format != name {
		tb.Fatalf("%s was read as %s, not %s", path, doc.Format, name)
	}
	return &Network{Document: doc, tb: tb}
}

// Read loads files, and checks that they survive conversion.
func Read(tb testing.TB, name string, files Files) *Network {
	tb.Helper()
	n := Load(tb, name, files.Save(tb))
	n.SurvivesConversion()
	return n
}

// Refusal is files with a fault, and the parts of the message that they must get.
type Refusal struct {
	Files Files
	Want  []string
}

// Refused returns a [Refusal].
func Refused(files Files, want ...string) Refusal { return Refusal{files, want} }

// Refuses checks each refusal.
func Refuses(t *testing.T, refusals ...Refusal) {
	t.Helper()
	for _, r := range refusals {
		_, err := format.Load(r.Files.Save(t), format.Options{})
		for _, want := range r.Want {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got error %v, want one with %q", err, want)
			}
		}
	}
}

var savings = map[string]func(string) string{
	"BOM":         func(s string) string { return "\ufeff" + s },
	"CRLF":        func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
	"blank lines": func(s string) string { return "\n" + strings.ReplaceAll(s, "\n", " \n\n") },
	"UTF-16": func(s string) string {
		var out []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + s)) {
			out = binary.LittleEndian.AppendUint16(out, unit)
		}
		return string(out)
	},
	"gzip": func(s string) string {
		var out strings.Builder
		w := gzip.NewWriter(&out)
		_, _ = w.Write([]byte(s)) // writing to memory cannot fail
		_ = w.Close()
		return out.String()
	},
}

// ReadsAsSaved checks that the files give one network however they are saved or packed.
func ReadsAsSaved(t *testing.T, name string, files Files) {
	t.Helper()
	want := Read(t, name, files).Converted()
	variants := map[string]Files{"archive": {"net.tar.gz": savings["gzip"](string(files.archive(t)))}}
	for saving, save := range savings {
		variants[saving] = Files{}
		for file, text := range files {
			variants[saving][file] = save(text)
		}
	}
	for variant, saved := range variants {
		if got := Load(t, name, saved.Save(t)).Converted(); got != want {
			t.Errorf("with %s, got\n%s\nwant\n%s", variant, got, want)
		}
	}
}

// Fuzz replaces one file at a time. The reader must place its errors, and what it accepts must load and convert.
func Fuzz(f *testing.F, name string, files Files) {
	f.Helper()
	names := slices.Sorted(maps.Keys(files))
	for i, file := range names {
		f.Add(uint8(i), files[file])
	}
	f.Fuzz(func(t *testing.T, which uint8, text string) {
		changed := files.With(names[int(which)%len(names)], text)
		doc, err := format.Parse("net.tar", changed.archive(t), format.Options{Format: name})
		if err == nil {
			(&Network{Document: doc, tb: t}).SurvivesConversion()
		} else if placed, ok := errors.AsType[*textfile.Error](err); !ok || placed.File == "" {
			t.Fatalf("the error names no file: %v", err)
		}
	})
}

// Open returns the text of each file in a folder or an archive, leaving out those that are not text.
func Open(tb testing.TB, path string) Files {
	tb.Helper()
	tree, err := textfile.Open(path)
	if err != nil {
		tb.Fatal(err)
	}
	files := Files{}
	for _, name := range tree.Names() {
		if text, err := tree.Read(name); err == nil {
			files[name] = string(text)
		}
	}
	return files
}
