package textfile

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

const (
	// MaxFiles limits the entries of a folder or an archive.
	MaxFiles = 50_000
	// maxFolderDepth is how many levels of a folder are looked at.
	maxFolderDepth = 4
)

// Tree is one file, or the files of a folder or of a tar or zip archive.
//
// Files are named by their path from the root, with '/' and without a final ".gz". Hidden files and
// editors' backups are left out. If an archive has everything in one folder, that folder is the root.
type Tree struct {
	path   string
	single bool
	files  map[string]member
	names  []string
}

type member struct {
	// path is where the file is on disk, or what to call it if data holds it.
	path     string
	data     []byte
	inMemory bool
}

// Open opens a file, a folder or an archive. A folder's files are read when they are asked for.
func Open(name string) (*Tree, error) {
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		t := &Tree{path: name, files: map[string]member{}}
		return t.finish(t.addFolder())
	}
	data, err := readBytes(name)
	if err != nil {
		return nil, err
	}
	return FromBytes(name, data)
}

// FromBytes is [Open] for a file or an archive that is already in memory.
func FromBytes(name string, data []byte) (*Tree, error) {
	data, err := decompress(name, data)
	if err != nil {
		return nil, err
	}
	t := &Tree{path: name, files: map[string]member{}}
	const tarMagicAt = 257
	switch {
	case bytes.HasPrefix(data[min(len(data), tarMagicAt):], []byte("ustar")) && bytes.IndexByte(data[:tarMagicAt], 0) >= 0:
		err = t.addTar(data)
	case bytes.HasPrefix(data, []byte("PK\x03\x04")):
		err = t.addZip(data)
	default:
		t.single = true
		t.files[strings.TrimSuffix(filepath.Base(name), ".gz")] = member{name, data, true}
		return t.finish(nil)
	}
	if _, placed := errors.AsType[*Error](err); err != nil && !placed {
		err = Pos{File: name}.Errorf("the archive is damaged or cut short (%v)", err).WithFix("copy the file again")
	}
	t.dropCommonFolder()
	return t.finish(err)
}

// Path returns what the tree was opened as.
func (t *Tree) Path() string { return t.path }

// Single returns the name of the file, if the tree is not a folder or an archive.
func (t *Tree) Single() (string, bool) {
	if !t.single {
		return "", false
	}
	return t.names[0], true
}

// Names returns the name of every file, sorted. The slice belongs to the tree.
func (t *Tree) Names() []string { return t.names }

// Find returns the file that has this name, in any letter case if none has it exactly.
func (t *Tree) Find(name string) (string, bool) {
	if _, ok := t.files[name]; ok {
		return name, true
	}
	for _, have := range t.names {
		if strings.EqualFold(have, name) {
			return have, true
		}
	}
	return name, false
}

// Has reports whether [Tree.Find] finds the file.
func (t *Tree) Has(name string) bool {
	_, ok := t.Find(name)
	return ok
}

// Pos returns a place in one of the files, for errors.
func (t *Tree) Pos(name string, line int) Pos {
	if found, ok := t.Find(name); ok {
		return Pos{t.files[found].path, line}
	}
	return Pos{filepath.Join(t.path, name), line}
}

// Read returns the text of one of the files, as [Read] does.
func (t *Tree) Read(name string) ([]byte, error) {
	data, err := t.bytes(name)
	if err != nil {
		return nil, err
	}
	return Decode(t.Pos(name, 0).File, data)
}

// Open opens one of the files as a tree of its own.
func (t *Tree) Open(name string) (*Tree, error) {
	data, err := t.bytes(name)
	if err != nil {
		return nil, err
	}
	return FromBytes(t.Pos(name, 0).File, data)
}

func (t *Tree) bytes(name string) ([]byte, error) {
	found, ok := t.Find(name)
	if !ok {
		return nil, t.Pos(name, 0).Wrap(fs.ErrNotExist)
	}
	m := t.files[found]
	if m.inMemory {
		return m.data, nil
	}
	return readBytes(m.path)
}

func (t *Tree) finish(err error) (*Tree, error) {
	if err != nil {
		return nil, Pos{File: t.path}.Wrap(err)
	}
	t.names = slices.Sorted(maps.Keys(t.files))
	return t, nil
}

func (t *Tree) add(name string, m member) error {
	name = strings.TrimSuffix(name, ".gz")
	if other, taken := t.files[name]; taken {
		return Pos{File: m.path}.Errorf("%s is another copy of this file", other.path).WithFix("keep one of them")
	}
	t.files[name] = m
	return nil
}

func (t *Tree) tooMany() error {
	return Pos{File: t.path}.Errorf("too many files: the limit is %d", MaxFiles)
}

func isClutter(name string) bool {
	return strings.HasPrefix(name, ".") || strings.HasSuffix(name, "~") ||
		name == "__MACOSX" || name == "Thumbs.db" || name == "desktop.ini"
}

func (t *Tree) addFolder() error {
	seen := 0
	return fs.WalkDir(os.DirFS(t.path), ".", func(name string, entry fs.DirEntry, err error) error {
		onDisk := filepath.Join(t.path, name)
		if err != nil || name == "." {
			return Pos{File: onDisk}.Wrap(err)
		}
		if seen++; seen > MaxFiles {
			return t.tooMany()
		}
		if entry.IsDir() && (isClutter(entry.Name()) || strings.Count(name, "/") >= maxFolderDepth-1) {
			return fs.SkipDir
		}
		// A broken link stays listed, so that reading it is an error and not a silent gap.
		if info, err := os.Stat(onDisk); isClutter(entry.Name()) || (err == nil && !info.Mode().IsRegular()) {
			return nil
		}
		return t.add(name, member{path: onDisk})
	})
}

// archiveName returns the name of an archive's entry from the root, and false if it is to be left out.
func archiveName(raw string) (string, bool) {
	name := path.Clean("/" + strings.ReplaceAll(raw, `\`, "/"))[1:]
	return name, name != "" && !slices.ContainsFunc(strings.Split(name, "/"), isClutter)
}

// unpacker adds an archive's entries to a tree, within the limits.
type unpacker struct {
	tree *Tree
	size int
}

func (u *unpacker) add(raw string, r io.Reader) error {
	name, ok := archiveName(raw)
	if !ok {
		return nil
	}
	shown := u.tree.path + "/" + name
	data, err := readAtMost(shown, r, MaxSize-u.size)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return io.ErrUnexpectedEOF // the fault is the archive's, not this entry's
	}
	if err != nil {
		return err
	}
	if data, err = decompress(shown, data); err != nil {
		return err
	}
	if u.size += len(data); u.size > MaxSize {
		return tooLarge(u.tree.path)
	}
	return u.tree.add(name, member{shown, data, true})
}

func (t *Tree) addTar(data []byte) error {
	u := unpacker{tree: t}
	r := tar.NewReader(bytes.NewReader(data))
	for range MaxFiles + 1 {
		header, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case header.Typeflag == tar.TypeReg || header.Typeflag == tar.TypeGNUSparse:
			err = u.add(header.Name, r)
		case header.Typeflag == tar.TypeLink || header.Typeflag == tar.TypeSymlink:
			if _, wanted := archiveName(header.Name); wanted {
				err = Pos{File: t.path}.Errorf("%s is a link", header.Name).WithFix("unpack the archive and give the folder")
			}
		}
		if err != nil {
			return err
		}
	}
	return t.tooMany()
}

func (t *Tree) addZip(data []byte) error {
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	if len(archive.File) > MaxFiles {
		return t.tooMany()
	}
	u := unpacker{tree: t}
	for _, f := range archive.File {
		if f.Mode().IsDir() {
			continue
		}
		if f.UncompressedSize64 > MaxSize {
			return tooLarge(t.path)
		}
		r, err := f.Open()
		if err != nil {
			return err
		}
		if err := errors.Join(u.add(f.Name, r), r.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tree) dropCommonFolder() {
	for range maxFolderDepth {
		inner := make(map[string]member, len(t.files))
		common := ""
		for name, m := range t.files {
			folder, rest, nested := strings.Cut(name, "/")
			if !nested || (common != "" && folder != common) {
				return
			}
			common, inner[rest] = folder, m
		}
		t.files = inner
	}
}
