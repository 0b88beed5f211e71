// Package fibtest tests the readers of layouts that have several files.
package fibtest

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/format"
)

// Files maps names to contents.
type Files map[string]string

// With returns the files with one replaced.
func (files Files) With(name, text string) Files {
	changed := maps.Clone(files)
	changed[name] = text
	return changed
}

// Archive returns the files as a .tar.gz.
func Archive(tb testing.TB, files Files) []byte {
	tb.Helper()
	var out bytes.Buffer
	zipped, err := gzip.NewWriterLevel(&out, gzip.NoCompression)
	archive := tar.NewWriter(zipped)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		err = errors.Join(err, archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(files[name]))}))
		_, failed := archive.Write([]byte(files[name]))
		err = errors.Join(err, failed)
	}
	if err := errors.Join(err, archive.Close(), zipped.Close()); err != nil {
		tb.Fatal(err)
	}
	return out.Bytes()
}

func read(tb testing.TB, files Files, replay bool) (*format.Document, error) {
	tb.Helper()
	return format.Parse("data", Archive(tb, files), format.Options{Replay: replay})
}

func describe(tb testing.TB, files Files, replay bool) string {
	tb.Helper()
	doc, err := read(tb, files, replay)
	if err != nil {
		tb.Fatal(err)
	}
	var out strings.Builder
	if err := format.Write(&out, doc, format.YAML); err != nil {
		tb.Fatal(err)
	}
	for _, note := range doc.Notes {
		out.WriteString("# " + note + "\n")
	}
	return out.String()
}

// Expect checks what the files give, written in Interlock's format with the notes as comments,
// and that they give the same network when saved untidily.
func Expect(t *testing.T, files Files, replay bool, want string) {
	t.Helper()
	want = strings.TrimPrefix(want, "\n")
	if got := describe(t, files, replay); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	untidy := Files{}
	for name, text := range files {
		text = strings.NewReplacer("\n", " \r\n\r\n", " ", " \t").Replace(strings.ToUpper(text))
		untidy["Export/"+strings.ToUpper(name)] = "\ufeff# saved by hand\r\n" + text
	}
	got, _, _ := strings.Cut(describe(t, untidy, replay), "# ")
	if want, _, _ = strings.Cut(want, "# "); !strings.EqualFold(got, want) {
		t.Errorf("saved untidily, the files give:\n%s\nwant:\n%s", got, want)
	}
}

// Refuse checks that the files, with one replaced, are refused at its last line.
func Refuse(t *testing.T, files Files, name, text, want string) {
	t.Helper()
	_, err := read(t, files.With(name, text), true)
	at := textfile.Pos{File: "data/" + name, Line: 1 + strings.Count(text, "\n")}
	if placed, ok := errors.AsType[*textfile.Error](err); !ok || placed.Pos != at || !strings.Contains(err.Error(), want) {
		t.Errorf("%q\n got %v\nwant %s and %q", text, err, at, want)
	}
}

// Fuzz replaces each file in turn. The files must be refused with a place, or give updates that apply cleanly.
func Fuzz(f *testing.F, files Files) {
	names := slices.Sorted(maps.Keys(files))
	for i, name := range names {
		f.Add(uint8(i), files[name], true)
		f.Add(uint8(i), files[name], false)
	}
	f.Fuzz(func(t *testing.T, which uint8, text string, replay bool) {
		doc, err := read(t, files.With(names[int(which)%len(names)], text), replay)
		if err != nil {
			if placed, ok := errors.AsType[*textfile.Error](err); !ok || placed.File == "" {
				t.Fatalf("an error without a place: %v", err)
			}
			return
		}
		var changes []network.Change
		for _, rule := range doc.Rules {
			changes = append(changes, network.Change{Op: network.Insert, Rule: rule})
		}
		for i := 0; doc.Updates != nil && i < doc.Updates.Len(); i++ {
			changes = doc.Updates.Append(changes, i)
		}
		if _, err := twin.New(network.Network{Topology: doc.Topology}).Apply(changes...); err != nil {
			t.Fatal(err)
		}
	})
}
