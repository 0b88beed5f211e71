package textfile

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// Pos is a place in a file. Lines count from 1; 0 stands for the whole file.
type Pos struct {
	File string
	Line int
}

func (p Pos) String() string {
	if p.Line == 0 {
		return p.File
	}
	return p.File + ":" + strconv.Itoa(p.Line)
}

// Errorf returns an error at p.
func (p Pos) Errorf(format string, args ...any) *Error {
	return &Error{Pos: p, Cause: fmt.Sprintf(format, args...)}
}

// Wrap places err at p, unless it is nil or has a place already.
func (p Pos) Wrap(err error) error {
	if _, placed := errors.AsType[*Error](err); placed || err == nil {
		return err
	}
	cause := err
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		cause = pathErr.Err
	}
	return &Error{Pos: p, Cause: cause.Error(), wrapped: err}
}

// Error says what is wrong with a file, where, and what would probably put it right.
type Error struct {
	Pos
	Cause string
	// Fix may be empty.
	Fix string

	wrapped error
}

// WithFix sets the likely fix and returns e.
func (e *Error) WithFix(format string, args ...any) *Error {
	e.Fix = fmt.Sprintf(format, args...)
	return e
}

// maxClause keeps a message readable when it quotes a huge line.
const maxClause = 600

func (e *Error) Error() string {
	text := clip(e.Cause)
	if place := e.String(); place != "" {
		text = place + ": " + text
	}
	if e.Fix != "" {
		text += ": " + clip(e.Fix)
	}
	return Printable(text)
}

func (e *Error) Unwrap() error { return e.wrapped }

func clip(s string) string {
	if len(s) <= maxClause {
		return s
	}
	return strings.ToValidUTF8(s[:maxClause/2]+" ... "+s[len(s)-maxClause/2:], "")
}

// Printable replaces control characters, so that text from a file cannot drive a terminal or forge a line.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return utf8.RuneError
		}
		return r
	}, s)
}

// Unknown returns the error for a word that is not among the known ones, with the nearest as its fix.
// What names the sort of word, such as "key" or "device".
func (p Pos) Unknown(what, word string, known []string) *Error {
	const maxListed = 24
	err := p.Errorf("unknown %s %q", what, word)
	if nearest, ok := Nearest(word, known); ok {
		return err.WithFix("did you mean %q?", nearest)
	}
	if len(known) == 0 || len(known) > maxListed {
		return err
	}
	return err.WithFix("use one of %s", strings.Join(known, ", "))
}

// Nearest returns the known word of which word is most probably a misspelling.
func Nearest(word string, known []string) (string, bool) {
	const maxWord = 100
	if len(word) > maxWord {
		return "", false
	}
	word = strings.ToLower(word)
	best, bestDistance := "", min(len(word)/4+1, 3)+1
	for _, candidate := range known {
		if len(candidate) > maxWord {
			continue
		}
		if d := distance(word, strings.ToLower(candidate)); d < bestDistance {
			best, bestDistance = candidate, d
		}
	}
	return best, best != ""
}

// distance is the edit distance, with one swap of neighbouring letters counted as one edit.
func distance(a, b string) int {
	d := levenshtein.ComputeDistance(a, b)
	for i := 0; d == 2 && i+1 < len(a); i++ {
		if a[:i]+a[i+1:i+2]+a[i:i+1]+a[i+2:] == b {
			return 1
		}
	}
	return d
}
