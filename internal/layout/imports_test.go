// Package layout_test enforces which parts of the project may import which.
package layout_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/fstest"
)

const module = "github.com/interlock-net/interlock/"

// mayImport lists what each top folder may import besides itself. All but engine may also import helpers under
// internal, as long as those keep to the same list.
var mayImport = map[string][]string{
	"engine":    {},
	"plugins":   {"engine"},
	"p4":        {"engine"},
	"bgp":       {"engine"},
	"dataplane": {"engine", "p4/schema", "p4/entry"},
	"ebpf":      {},
	"agent":     {"engine", "plugins", "p4", "bgp", "dataplane", "ebpf"},
}

// unrestricted folders may import anything but what is for tests alone.
var unrestricted = []string{"cmd", "cli", "internal", "examples", "schemas", "vagrant"}

// forTests are kept out of the product, so that the twin stays an independent judge.
var forTests = []string{"internal/twin", "internal/randnet", "internal/testenv"}

// engineMayNotImport reach sockets, files or other processes.
var engineMayNotImport = []string{"os", "syscall", "log", "io/ioutil", "io/fs", "net/http", "net/rpc", "path/filepath", "plugin"}

// engineMayUse lists what the engine may name in packages that also hold sockets and clocks.
var engineMayUse = map[string][]string{
	"net":  {"ParseMAC", "HardwareAddr"},
	"time": {"Duration", "Millisecond", "Second", "Minute", "Hour"},
}

func within(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(f string) bool { return pkg == f || strings.HasPrefix(pkg, f+"/") })
}

type project struct {
	// imports has the project's packages that each package imports.
	imports map[string][]string
	faults  []string
}

func (p *project) read(name string, file *ast.File) {
	pkg := path.Dir(name)
	p.imports[pkg] = append(p.imports[pkg], pkg)
	for _, spec := range file.Imports {
		imported, _ := strconv.Unquote(spec.Path.Value)
		local, ours := strings.CutPrefix(imported, module)
		switch {
		case ours:
			p.imports[pkg] = append(p.imports[pkg], local)
		case imported == "C":
			p.faults = append(p.faults, name+" uses cgo")
		case within(pkg, "engine") && (within(imported, engineMayNotImport...) || spec.Name != nil && engineMayUse[imported] != nil):
			p.faults = append(p.faults, name+" imports "+imported)
		case within(pkg, "engine") && engineMayUse[imported] != nil:
			for n := range ast.Preorder(file) {
				if s, ok := n.(*ast.SelectorExpr); ok && !slices.Contains(engineMayUse[imported], s.Sel.Name) {
					if x, ok := s.X.(*ast.Ident); ok && x.Name == imported {
						p.faults = append(p.faults, name+" uses "+imported+"."+s.Sel.Name)
					}
				}
			}
		}
	}
}

// dependencies returns all that pkg imports, directly or through packages that follow accepts.
func (p *project) dependencies(pkg string, follow func(string) bool) []string {
	all := []string{pkg}
	for i := 0; i < len(all); i++ {
		for _, next := range p.imports[all[i]] {
			if (i == 0 || follow(all[i])) && !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	return all[1:]
}

func (p *project) judge(pkg string) {
	top, _, _ := strings.Cut(pkg, "/")
	allowed, restricted := mayImport[top]
	if !restricted && !slices.Contains(unrestricted, top) {
		p.faults = append(p.faults, pkg+" is in a folder that has no import rule")
	}
	for _, d := range p.dependencies(pkg, func(d string) bool { return !restricted || within(d, "internal") }) {
		switch {
		case restricted && !within(d, top) && !within(d, allowed...) && (top == "engine" || !within(d, "internal")),
			top == "cmd" && within(d, forTests...),
			pkg == "internal/twin" && within(d, "engine/verify", "engine/internal"):
			p.faults = append(p.faults, pkg+" imports "+d)
		}
	}
	if pkg == "internal/twin" && slices.Contains(p.imports[pkg], "engine/flow") {
		p.faults = append(p.faults, pkg+" imports engine/flow")
	}
}

func faults(t *testing.T, files fs.FS) (faults []string, packages int) {
	t.Helper()
	p := project{imports: map[string][]string{}}
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")) {
			return fs.SkipDir
		}
		if path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		source, err := fs.ReadFile(files, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.SkipObjectResolution)
		if err == nil {
			p.read(name, file)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for pkg := range p.imports {
		p.judge(pkg)
	}
	slices.Sort(p.faults)
	return p.faults, len(p.imports)
}

func TestImportRules(t *testing.T) {
	found, packages := faults(t, os.DirFS("../.."))
	if len(found) > 0 || packages < 10 {
		t.Errorf("in %d packages:\n%s", packages, strings.Join(found, "\n"))
	}
}

func TestBreachesAreFound(t *testing.T) {
	importing := func(pkg, rest string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte("package x\nimport " + strconv.Quote(pkg) + "\n" + rest)}
	}
	got, _ := faults(t, fstest.MapFS{
		"engine/a/a.go":        importing(module+"internal/helper", ""),
		"engine/b/b.go":        importing("time", "var now, unit = time.Now(), time.Second"),
		"engine/c/c.go":        importing("os", ""),
		"engine/c/c_test.go":   importing(module+"agent", ""),
		"p4/a/a.go":            importing(module+"internal/bridge", ""),
		"internal/bridge/b.go": importing(module+"agent", ""),
		"dataplane/a/a.go":     importing(module+"p4/schema/p4v1", ""),
		"dataplane/b/b.go":     importing(module+"p4/proxy", ""),
		"cmd/a/a.go":           importing(module+"cli", ""),
		"cli/a.go":             importing(module+"internal/twin", ""),
		"novel/a.go":           importing("C", ""),
	})
	want := []string{
		"cmd/a imports internal/twin", "dataplane/b imports p4/proxy", "engine/a imports internal/helper",
		"engine/b/b.go uses time.Now", "engine/c/c.go imports os", "novel is in a folder that has no import rule",
		"novel/a.go uses cgo", "p4/a imports agent",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
