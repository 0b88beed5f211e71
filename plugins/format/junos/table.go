package junos

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

var (
	routerTag = regexp.MustCompile(`(?i)<router\s+name=["']([^"']+)["']`)
	prompt    = regexp.MustCompile(`^\S+@([\w.-]+)>`)
	pagerMark = regexp.MustCompile(`---\(more( \d+%)?\)---`)

	routeTypes = []string{"user", "perm", "intf", "dest", "iddn", "ifdn", "clon", "ifcl", "ignr", "cach"}
	headings   = []string{"internet:", "internet6:", "iso:", "mpls:", "enabled", "destination"}
)

// entry is a route as it is printed. Narrow columns wrap it over several lines.
type entry struct {
	pos               textfile.Pos
	destination, kind string
	// lines holds the words after the reference count.
	lines [][]string
}

// tableReader reads the lines of one file.
type tableReader struct {
	*reader
	// owner names the router. Prompts rename it if byPrompt is set.
	owner    string
	byPrompt bool
	// instance and family name the current table, and are empty outside one.
	instance, family string
	current          *entry
	// lone is a line of one word: the next route's destination, or a long next hop.
	lone    []string
	lonePos textfile.Pos
}

func (rd *reader) readTables(file string, text []byte, owner string, single bool) error {
	body := string(text)
	if strings.Contains(body, "---(more") {
		body = pagerMark.ReplaceAllString(body, "")
	}
	t := &tableReader{reader: rd, owner: owner, byPrompt: single || severalPrompts(body)}
	opened := 0
	for number, words := range textfile.Records([]byte(body)) {
		at := textfile.Pos{File: file, Line: number}
		var err error
		switch first := strings.ToLower(words[0]); {
		case first[0] == '<' || first[0] == '{' || prompt.MatchString(first):
			err = t.endTable()
			line := strings.Join(words, " ")
			if found := routerTag.FindStringSubmatch(line); found != nil {
				t.owner, opened = found[1], number
			} else if found := prompt.FindStringSubmatch(line); found != nil && t.byPrompt {
				t.owner = found[1]
			} else if strings.Contains(strings.ToLower(line), "</router>") {
				opened = 0
			}
		case first == "routing" && len(words) > 2 && strings.EqualFold(words[1], "table:"):
			err = t.startTable(at, words[2])
		case first == "destination:" || (first == "logical" && len(words) > 2 && strings.EqualFold(words[1], "system:")):
			err = at.Errorf("extensive output and logical systems are not read").WithFix("save the output of plain `show route forwarding-table`")
		case t.family != "" && !slices.Contains(headings, first):
			err = t.addLine(at, slices.Clone(words))
		}
		if err != nil {
			return err
		}
	}
	if opened != 0 {
		return textfile.Pos{File: file, Line: opened}.Errorf("this <router> is never closed").WithFix("the file may be cut short")
	}
	return t.endTable()
}

func severalPrompts(body string) bool {
	first := ""
	for line := range strings.Lines(body) {
		if !strings.Contains(line, "@") {
			continue
		}
		if found := prompt.FindStringSubmatch(line); found != nil {
			if first != "" && found[1] != first {
				return true
			}
			first = found[1]
		}
	}
	return false
}

func (t *tableReader) startTable(at textfile.Pos, name string) error {
	if err := t.endTable(); err != nil {
		return err
	}
	key := [2]string{strings.ToLower(t.owner), strings.ToLower(name)}
	if first, again := t.tables[key]; again {
		return at.Errorf("%s has the table %s already, at %s", t.owner, name, first).WithFix("give it once for each router")
	}
	t.tables[key] = at
	t.instance, t.family = defaultInstance, key[1]
	if dot := strings.LastIndexByte(key[1], '.'); dot >= 0 {
		t.instance, t.family = key[1][:dot], key[1][dot+1:]
	}
	t.router(t.owner, at)
	return nil
}

func (t *tableReader) endTable() error {
	err := t.endEntry()
	if err == nil && t.lone != nil && t.isIP() {
		err = t.lonePos.Errorf("nothing follows %q", t.lone[0]).WithFix("the file may be cut short")
	}
	t.instance, t.family, t.lone = "", "", nil
	return err
}

func (t *tableReader) isIP() bool { return t.family == "inet" || t.family == "inet6" }

func (t *tableReader) endEntry() error {
	e := t.current
	if t.current = nil; e == nil {
		return nil
	}
	return t.router(t.owner, e.pos).add(e, t.instance, t.family)
}

func isNumber(word string) bool {
	_, err := strconv.ParseUint(word, 10, 64)
	return err == nil
}

func (t *tableReader) addLine(at textfile.Pos, words []string) error {
	if t.lone != nil {
		words, at, t.lone = append(t.lone, words...), t.lonePos, nil
	} else if len(words) == 1 {
		t.lone, t.lonePos = words, at
		return nil
	}
	// Between the destination and the type there may be a word such as (CCC).
	for i := 1; i <= 2 && i+1 < len(words); i++ {
		if kind := strings.ToLower(words[i]); slices.Contains(routeTypes, kind) && isNumber(words[i+1]) {
			err := t.endEntry()
			t.current = &entry{pos: at, destination: words[0], kind: kind}
			if rest := words[i+2:]; len(rest) == 1 {
				t.lone, t.lonePos = rest, at
			} else {
				t.current.lines = [][]string{rest}
			}
			return err
		}
	}
	if !t.isIP() && t.current == nil {
		return nil
	}
	// Each next hop has an index and a reference count. A prefix here is a route of some unknown type.
	counted := func(i int) bool {
		return len(words) >= i+1 && isNumber(words[len(words)-i]) && isNumber(words[len(words)-i+1])
	}
	if t.isIP() && (t.current == nil || strings.Contains(words[0], "/") || (!counted(2) && !counted(3))) {
		return at.Errorf("%q is neither a route nor a next hop", strings.Join(words, " ")).WithFix("save the output of `show route forwarding-table | no-more`")
	}
	t.current.lines = append(t.current.lines, words)
	return nil
}
