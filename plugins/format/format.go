// Package format reads networks from files, and writes them in Interlock's own format.
//
// Other formats are plugins: each calls [Register] from an init function, and is recognised by content.
package format

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
)

// Native names Interlock's own format.
const Native = "interlock"

// Files is what a format reads: one file, or the files of a folder or an archive.
// Names lists them, and Read gives one as UTF-8 text however it was saved.
type Files = textfile.Tree

// Document is a network with whatever else its files hold.
type Document struct {
	network.Network
	// Updates is nil if there are none, or if they do not start from Rules: see [Options.Replay].
	Updates Updates
	// SpareTag, if set, is a field that nothing else uses, so that a two-phase update may mark packets with it.
	SpareTag *packet.Field
	// Notes tell the user, a sentence each, what was assumed or left out.
	Notes []string
	// Format is set by [Load].
	Format string
}

// Updates is a sequence of updates, each of which applies cleanly after those before it.
type Updates interface {
	Len() int
	// Append adds the changes of update i, counted from 0, to dst. An update that does nothing has none.
	Append(dst []network.Change, i int) []network.Change
}

// UpdateList is the plainest [Updates].
type UpdateList [][]network.Change

// Len implements [Updates].
func (l UpdateList) Len() int { return len(l) }

// Append implements [Updates].
func (l UpdateList) Append(dst []network.Change, i int) []network.Change { return append(dst, l[i]...) }

// Options says how to read a network.
type Options struct {
	// Format names the format. If it is empty, the content decides.
	Format string
	// Replay asks for the updates and the state that they start from, where the files also hold a snapshot.
	Replay bool
}

// Format is one way of storing a network.
type Format struct {
	// Name is short and in lower case.
	Name string
	// Detect says whether the files are meant to be in this format, even if they have faults. It must be quick.
	Detect func(*Files) bool
	// Read's errors name the file, the line and the cause.
	Read func(*Files, Options) (*Document, error)
}

var registry = struct {
	sync.Mutex
	formats map[string]Format
}{formats: map[string]Format{Native: {Native, isNative, readNative}}}

// Register adds a format. It panics if the format is incomplete or its name is taken.
func Register(f Format) {
	registry.Lock()
	defer registry.Unlock()
	if _, taken := registry.formats[f.Name]; taken || f.Name == "" || f.Detect == nil || f.Read == nil {
		panic("format: " + f.Name + " is incomplete or registered twice")
	}
	registry.formats[f.Name] = f
}

func registered() map[string]Format {
	registry.Lock()
	defer registry.Unlock()
	return maps.Clone(registry.formats)
}

// Names returns the name of every format, sorted.
func Names() []string { return slices.Sorted(maps.Keys(registered())) }

// Load reads a file, a folder or an archive.
func Load(path string, options Options) (*Document, error) {
	files, err := textfile.Open(path)
	if err != nil {
		return nil, err
	}
	return Read(files, options)
}

// Parse is [Load] for a file or an archive in memory. The name is for errors.
func Parse(name string, data []byte, options Options) (*Document, error) {
	files, err := textfile.FromBytes(name, data)
	if err != nil {
		return nil, err
	}
	return Read(files, options)
}

// Read is [Load] for files that are already open.
func Read(files *Files, options Options) (*Document, error) {
	candidates := registered()
	if options.Format != "" {
		f, ok := candidates[strings.ToLower(options.Format)]
		if !ok {
			return nil, textfile.Pos{}.Unknown("format", options.Format, Names())
		}
		candidates = map[string]Format{f.Name: f}
	}
	files, found, err := detect(files, candidates)
	if err != nil {
		return nil, err
	}
	whole := textfile.Pos{File: files.Path()}
	name := strings.ToLower(options.Format)
	switch {
	case name != "":
	case slices.Contains(found, Native), len(found) == 0 && mayBeNative(files):
		name = Native
	case len(found) == 0:
		return nil, unrecognised(files)
	case len(found) > 1:
		return nil, whole.Errorf("this could be in any of the formats %s", strings.Join(found, ", ")).WithFix("choose one with --format")
	default:
		name = found[0]
	}
	doc, err := candidates[name].Read(files, options)
	if err != nil {
		return nil, whole.Wrap(err)
	}
	doc.Format = name
	return doc, nil
}

// detect returns the formats that claim the files. If none does, it looks inside their only archive or file.
func detect(files *Files, candidates map[string]Format) (*Files, []string, error) {
	const maxWrappers = 2
	for depth := 0; ; depth++ {
		var found []string
		for _, name := range slices.Sorted(maps.Keys(candidates)) {
			if candidates[name].Detect(files) {
				found = append(found, name)
			}
		}
		inner, wrapped := wrappedFile(files)
		if len(found) > 0 || !wrapped || depth == maxWrappers {
			return files, found, nil
		}
		var err error
		if files, err = files.Open(inner); err != nil {
			return nil, nil, err
		}
	}
}

func wrappedFile(files *Files) (string, bool) {
	if _, single := files.Single(); single {
		return "", false
	}
	names := files.Names()
	if len(names) > 1 {
		names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !hasExtension(name, ".tar", ".tgz", ".zip") })
	}
	if len(names) != 1 {
		return "", false
	}
	return names[0], true
}

func hasExtension(name string, extensions ...string) bool {
	return slices.ContainsFunc(extensions, func(e string) bool { return strings.HasSuffix(strings.ToLower(name), e) })
}

func unrecognised(files *Files) error {
	whole := textfile.Pos{File: files.Path()}
	fix := "the formats are " + strings.Join(Names(), ", ")
	if name, single := files.Single(); single {
		text, err := files.Read(name)
		if err != nil {
			return err
		}
		if strings.TrimSpace(string(text)) == "" {
			return whole.Errorf("the file is empty")
		}
		fix = "if it is part of a data set, give the folder; " + fix
	} else if len(files.Names()) == 0 {
		return whole.Errorf("there are no files in it")
	} else if slices.ContainsFunc(files.Names(), func(name string) bool { return hasExtension(name, ".yaml", ".yml") }) {
		fix = "give the network file itself, not its folder; " + fix
	}
	return whole.Errorf("not a network in any known format").WithFix("%s", fix)
}
