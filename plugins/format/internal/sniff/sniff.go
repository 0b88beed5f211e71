// Package sniff helps formats to recognise their files and to tell which router each belongs to.
package sniff

import (
	"bytes"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

// Recognition looks at no more than this, so that it stays quick.
const (
	maxFiles = 100
	maxHead  = 256 << 10
)

// Extension returns a file's extension in lower case, with its dot.
func Extension(name string) string { return strings.ToLower(path.Ext(name)) }

// Irrelevant reports whether a file's name shows it to be an archive, a picture or prose.
func Irrelevant(name string) bool {
	base := strings.ToLower(path.Base(name))
	return strings.HasPrefix(base, "readme") || strings.HasPrefix(base, "license") ||
		slices.Contains([]string{".tar", ".tgz", ".zip", ".md", ".png", ".jpg", ".svg", ".pdf", ".pcap", ".sh", ".py", ".go"}, Extension(name))
}

// Head returns the start of a file's text, and nothing if it cannot be read.
func Head(files *textfile.Tree, name string) []byte {
	text, err := files.Read(name)
	if err != nil {
		return nil
	}
	return Plain(text[:min(len(text), maxHead)])
}

// Any reports whether the start of one of the first files passes the test.
func Any(files *textfile.Tree, test func(head []byte) bool) bool {
	_, single := files.Single()
	seen := 0
	for _, name := range files.Names() {
		if !single && Irrelevant(name) {
			continue
		}
		if test(Head(files, name)) {
			return true
		}
		if seen++; seen == maxFiles {
			break
		}
	}
	return false
}

// Mentions reports whether text has one of the words, which are in lower case. It is much quicker than a pattern.
func Mentions(text []byte, words ...string) bool {
	text = bytes.ToLower(text)
	return slices.ContainsFunc(words, func(word string) bool { return bytes.Contains(text, []byte(word)) })
}

// IPJSON matches the start of what `ip -json route` prints, perhaps after other output of ip.
var IPJSON = regexp.MustCompile(`(?is)^\s*(\[.*\]\s*)?\[\s*\{[^{}]*"dst"\s*:\s*"`)

// Namer finds a router's name in the name of one of its files.
type Namer struct{ before, after, whole *regexp.Regexp }

// NewNamer takes a pattern for the words that say what a file holds.
func NewNamer(word string) Namer {
	words := `(?:` + word + `)(?:[-_. ]*(?:` + word + `))*`
	return Namer{
		before: regexp.MustCompile(`(?i)^` + words + `[-_. ]+`),
		after:  regexp.MustCompile(`(?i)[-_. ]+` + words + `$`),
		whole:  regexp.MustCompile(`(?i)^` + words + `$`),
	}
}

// Router returns "r1" for r1.txt, r1-routes.txt, routes_r1.txt and r1/routes.txt, and "" for routes.txt.
func (n Namer) Router(file string) string {
	folder, stem := path.Split(file)
	if slices.Contains([]string{".json", ".txt", ".log", ".out", ".xml", ".cfg", ".conf"}, Extension(stem)) {
		stem = strings.TrimSuffix(stem, path.Ext(stem))
	}
	switch {
	case n.whole.MatchString(stem) && folder == "":
		return ""
	case n.whole.MatchString(stem):
		return path.Base(folder)
	case n.after.MatchString(stem):
		return n.after.ReplaceAllString(stem, "")
	}
	return n.before.ReplaceAllString(stem, "")
}

var terminalCodes = regexp.MustCompile(`\x1b\[[0-9;?]*[A-Za-z]`)

// Plain removes the codes for colour and the cursor from a terminal's log.
func Plain(text []byte) []byte {
	if bytes.IndexByte(text, 0x1b) < 0 {
		return text
	}
	return terminalCodes.ReplaceAll(text, nil)
}

// List joins the first few names, for a message.
func List(names []string) string {
	const shown = 6
	if len(names) > shown {
		return strings.Join(names[:shown], ", ") + " and others"
	}
	return strings.Join(names, ", ")
}

// Only returns the one file among names, or says that a network is one such file.
func Only(files *textfile.Tree, names []string, what string) (string, error) {
	if name, single := files.Single(); single {
		return name, nil
	}
	at := textfile.Pos{File: files.Path()}
	switch len(names) {
	case 0:
		return "", at.Errorf("there is no %s in it", what)
	case 1:
		return names[0], nil
	}
	return "", at.Errorf("it holds %d networks, each a %s (%s)", len(names), what, List(names)).WithFix("give one of these files")
}
