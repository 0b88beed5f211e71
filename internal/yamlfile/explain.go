package yamlfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/interlock-net/interlock/internal/textfile"
)

// fixes gives the usual cure for a parser message that holds a phrase.
var fixes = []struct{ phrase, fix string }{
	{"expected ',' or ']'", "close the [ or add the missing comma"},
	{"expected ',' or '}'", "close the { or add the missing comma"},
	{"mapping values are not allowed", "check the indentation, and put quotes around a value that holds \": \""},
	{"expected ':'", "add a colon and a space after the key"},
	{"expected key", "check the indentation"},
	{"expected '-'", "check the indentation"},
	{"end of stream", "close the quote"},
	{"unknown anchor", "define the anchor first, or put the value in quotes"},
	{"alphabetic or numeric", "put a value that starts with * or & in quotes"},
	{"cannot start any token", "put the value in quotes"},
}

// explain turns the parser's error into one that names the line to look at and the likely fix.
func explain(name string, text []byte, err error) error {
	failure, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return textfile.Pos{File: name}.Errorf("not valid YAML: %v", err)
	}
	at := textfile.Pos{File: name, Line: failure.Mark.Line}
	if failure.Stage == yaml.ReaderStage {
		at = textfile.At(name, text, failure.Mark.Index)
	}
	if errors.Is(err, errTooDeep) || failure.Message == errTooDeep.Error() {
		return tooDeep(at)
	}
	if pasted := pastingError(at, text); pasted != nil {
		return pasted
	}
	if syntax := jsonError(name, text); syntax != nil {
		return syntax
	}
	if indentedByTab(text, at.Line) {
		return at.Errorf("a tab is used for indentation, which YAML does not allow").WithFix("replace it with spaces")
	}
	// What was left open is a better place to look than where the parser gave up.
	if context := failure.ContextMsg; failure.ContextMark.Line > 0 &&
		(strings.Contains(context, "flow") || strings.Contains(context, "quoted") || strings.Contains(context, "simple key")) {
		at.Line = failure.ContextMark.Line
	}
	explained := at.Errorf("not valid YAML: %s", failure.Message)
	for _, f := range fixes {
		if strings.Contains(failure.Message, f.phrase) {
			return explained.WithFix("%s", f.fix)
		}
	}
	return explained
}

// pastingError finds what comes along when text is copied from a page or from code, up to the line of the failure.
func pastingError(failure textfile.Pos, text []byte) error {
	at := textfile.Pos{File: failure.File}
	for line := range bytes.Lines(text) {
		if at.Line++; at.Line > failure.Line {
			break
		}
		switch start := string(bytes.TrimLeft(line, " \t")); {
		case strings.HasPrefix(start, "```"):
			return at.Errorf("this is a Markdown fence").WithFix("remove the lines that start with ```")
		case strings.HasPrefix(start, "//"), strings.HasPrefix(start, "/*"):
			return at.Errorf("YAML and JSON have no such comments").WithFix("remove it, or start it with #")
		case strings.HasPrefix(start, "\u00a0"), strings.Contains(start, ":\u00a0"), strings.HasPrefix(start, "-\u00a0"):
			return at.Errorf("there is a no-break space, as in text copied from a web page").WithFix("replace it with a space")
		}
	}
	return nil
}

// jsonError returns the fault of text that was meant as JSON, and nil for any other.
func jsonError(name string, text []byte) error {
	inner, isObject := bytes.CutPrefix(bytes.TrimSpace(text), []byte("{"))
	if !isObject || !bytes.HasPrefix(bytes.TrimSpace(inner), []byte(`"`)) {
		return nil
	}
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage)))
	if !ok {
		return nil
	}
	return textfile.At(name, text, max(int(syntax.Offset)-1, 0)).Errorf("not valid JSON: %v", syntax).
		WithFix("look for a missing comma, quote or bracket here or just before")
}

func indentedByTab(text []byte, number int) bool {
	for line := range bytes.Lines(text) {
		if number--; number == 0 {
			return bytes.HasPrefix(bytes.TrimLeft(line, " -"), []byte("\t"))
		}
	}
	return false
}
