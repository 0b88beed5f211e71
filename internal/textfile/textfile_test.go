package textfile_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/interlock-net/interlock/internal/textfile"
)

const clean = "name: Zürich\n\nport: 1\n"

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func put(w io.Writer, text string) error {
	_, err := io.WriteString(w, text)
	return err
}

func gzipped(t testing.TB, text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	must(t, put(w, text), w.Close())
	return out.String()
}

func encoded(t testing.TB, e encoding.Encoding, text string) string {
	text, err := e.NewEncoder().String(text)
	must(t, err)
	return text
}

func savedForms(t testing.TB) map[string]string {
	windows := encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), strings.ReplaceAll(clean, "\n", "\r\n"))
	return map[string]string{
		"clean": clean, "mark": "\ufeff" + clean, "Windows": windows, "gzip": gzipped(t, windows),
		"CR":             strings.ReplaceAll(clean, "\n", "\r"),
		"CRLF twice":     strings.ReplaceAll(clean, "\n", "\r\r\n"),
		"UTF-16 no mark": encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32":         encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
	}
}

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	for name, data := range savedForms(t) {
		if got, err := textfile.Decode(name, []byte(data)); err != nil || string(got) != clean {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestWhatIsNotTextIsRefused(t *testing.T) {
	forms := savedForms(t)
	for want, data := range map[string]string{
		"f:2: the byte 0xfc is not UTF-8: save the file as UTF-8": "a\nZ\xfcrich",
		"f:1: this is not text":                                   "\x7fELF\x00\x00",
		"f: the gzip data is dam":                                 forms["gzip"][:30],
		"f:3: the UTF-16 or":                                      forms["Windows"][:len(forms["Windows"])-5],
		"f: too large":                                            strings.Repeat(gzipped(t, strings.Repeat("a", 1<<20)), textfile.MaxSize>>20+1),
	} {
		if _, err := textfile.Decode("f", []byte(data)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMessagesStayShortAndHarmless(t *testing.T) {
	got := textfile.Pos{File: "f\n", Line: 3}.Errorf("%s", "\x1b[2J"+strings.Repeat("é", 5000)).Error()
	if len(got) > 700 || strings.ContainsAny(got, "\x1b\n") || !utf8.ValidString(got) {
		t.Errorf("%q", got)
	}
}

// packed returns the files, given as names and contents in turn, as a tar and as a zip archive.
func packed(t testing.TB, files ...string) (asTar, asZip []byte) {
	var a, b bytes.Buffer
	tw, zw := tar.NewWriter(&a), zip.NewWriter(&b)
	for file := range slices.Chunk(files, 2) {
		entry, err := zw.Create(file[0])
		must(t, err, tw.WriteHeader(&tar.Header{Name: file[0], Size: int64(len(file[1]))}), put(tw, file[1]), put(entry, file[1]))
	}
	must(t, tw.Close(), zw.Close())
	return a.Bytes(), b.Bytes()
}

func TestFoldersAndArchivesLookAlike(t *testing.T) {
	files := []string{"set/Links", "a\r\n", "set/rule/b.gz", gzipped(t, "b\n"), "set/.DS_Store", "", "set/Links~", ""}
	dir := t.TempDir()
	for file := range slices.Chunk(files, 2) {
		path := filepath.Join(dir, file[0])
		must(t, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(file[1]), 0o600))
	}
	asTar, asZip := packed(t, files...)
	must(t, os.WriteFile(filepath.Join(dir, "tgz"), []byte(gzipped(t, string(asTar))), 0o600), os.WriteFile(filepath.Join(dir, "zip"), asZip, 0o600))
	for _, name := range []string{"set", "tgz", "zip"} {
		tree, err := textfile.Open(filepath.Join(dir, name))
		must(t, err)
		a, errA := tree.Read("links")
		b, errB := tree.Read("rule/b")
		must(t, errA, errB)
		if !slices.Equal(tree.Names(), []string{"Links", "rule/b"}) || string(a)+string(b) != "a\nb\n" {
			t.Errorf("%s has %q, holding %q and %q", name, tree.Names(), a, b)
		}
	}
}

func TestDamagedOrDoubtfulArchivesAreRefused(t *testing.T) {
	asTar, asZip := packed(t, "a", strings.Repeat("x", 2000))
	twice, _ := packed(t, "a", "1", "a.gz", gzipped(t, "2"))
	for i, data := range [][]byte{asTar[:1000], asZip[:len(asZip)-30], twice} {
		want := [...]string{"cut short", "cut short", "another copy"}[i]
		if _, err := textfile.FromBytes("f", data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestReplaceKeepsLinksAndPermissions(t *testing.T) {
	target, link := filepath.Join(t.TempDir(), "target"), filepath.Join(t.TempDir(), "link")
	must(t, os.WriteFile(target, nil, 0o600), os.Symlink(target, link), textfile.Replace(link, func(w io.Writer) error { return put(w, "new") }))
	if info, err := os.Stat(target); err != nil || info.Size() != 3 || info.Mode().Perm() != 0o600 {
		t.Errorf("%v, %v", info, err)
	}
}

func FuzzFiles(f *testing.F) {
	for _, data := range savedForms(f) {
		f.Add([]byte(data))
	}
	asTar, asZip := packed(f, "d/a", clean, "../b", "")
	f.Add(asTar)
	f.Add(asZip)
	f.Fuzz(func(t *testing.T, data []byte) {
		tree, err := textfile.FromBytes("f", data)
		if err != nil {
			return
		}
		for _, name := range tree.Names() {
			text, err := tree.Read(name)
			if err != nil {
				continue
			}
			if again, err := textfile.Decode(name, text); !bytes.Equal(text, again) || !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") {
				t.Fatalf("%s decodes to %q, then to %q (%v)", name, text, again, err)
			}
		}
	})
}
