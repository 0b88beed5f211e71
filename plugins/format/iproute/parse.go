package iproute

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

// word is a value that ip prints as a string or as a number, depending on its version and options.
// Of two with one key it keeps the first: an encapsulation's "dst" follows the route's own.
type word string

func (w *word) UnmarshalJSON(data []byte) error {
	switch {
	case *w != "" || string(data) == "null":
		return nil
	case data[0] == '"':
		return json.Unmarshal(data, (*string)(w))
	}
	*w = word(data)
	return nil
}

func (w word) lower() string { return strings.ToLower(string(w)) }

// present is a key whose value does not matter.
type present bool

func (p *present) UnmarshalJSON([]byte) error {
	*p = true
	return nil
}

// origin is where an item was read, and the first of its keys that is not known.
type origin struct {
	pos     textfile.Pos
	strange string
}

func (o *origin) setOrigin(from origin) { *o = from }

type hopJSON struct {
	Gateway, Dev word
	Via          struct{ Family, Host word }
	Weight       uint32
	Flags        []word
	Encap        present
	Flow         present
}

type routeJSON struct {
	origin
	hopJSON
	Dst, From, Type, Table, TOS, Protocol, Prefsrc, Pref, Family word
	Metric                                                       uint32
	NHID                                                         uint32
	Info                                                         *nexthopJSON `json:"nh_info"`
	Nexthops                                                     []hopJSON
	Scope, Metrics, Expires, Error, Used, Users, Age             present
	Propagate                                                    present `json:"ttl-propagate"`
}

type nexthopJSON struct {
	origin
	hopJSON
	ID                         uint32
	Group                      []struct{ ID, Weight uint32 }
	Blackhole                  present
	Scope, Protocol, Type, FDB present
	Resilient                  present `json:"resilient_args"`
}

type ruleJSON struct {
	origin
	Priority                               uint32
	Src, Dst, IIF, OIF, IPProto, TOS       word
	SrcLen, DstLen, Table, Action, Goto    word
	Sport, Dport                           word
	SportStart                             word `json:"sport_start"`
	SportEnd                               word `json:"sport_end"`
	DportStart                             word `json:"dport_start"`
	DportEnd                               word `json:"dport_end"`
	Suppress                               *int `json:"suppress_prefixlen"`
	Not, Nop, L3mdev, Unresolved, Protocol present
	Fwmark, Fwmask                         present
	IIFDetached                            present `json:"iif_detached"`
	OIFDetached                            present `json:"oif_detached"`
}

type linkJSON struct {
	origin
	Ifname, Master word
	Addresses      []struct {
		Local, Address word
		Prefixlen      int
	} `json:"addr_info"`
	Linkinfo struct {
		Kind word                 `json:"info_slave_kind"`
		Data struct{ Table word } `json:"info_slave_data"`
	}
}

// dump is all that ip printed on one router.
type dump struct {
	name      string
	pos       textfile.Pos
	hasRoutes bool
	routes    []*routeJSON
	nexthops  []*nexthopJSON
	links     []*linkJSON
	ruleLists []ruleList
}

// ruleList is the output of one `ip rule`, which is about one family but does not say which.
type ruleList struct {
	file  string
	rules []ruleJSON
}

// parse adds the lists in one file. It reports false if none of them is about forwarding.
func (d *dump) parse(file string, text []byte) (bool, error) {
	outer := json.NewDecoder(bytes.NewReader(text))
	lines := lineCounter{text: text, pos: textfile.Pos{File: file, Line: 1}}
	used := false
	for {
		var list json.RawMessage
		err := outer.Decode(&list)
		if errors.Is(err, io.EOF) {
			return used, nil
		}
		if err != nil {
			return false, syntaxError(file, text, err)
		}
		start := int(outer.InputOffset()) - len(list)
		known, err := d.parseList(list, func(offset int) textfile.Pos { return lines.at(start + offset) })
		if err != nil {
			return false, err
		}
		used = used || known
	}
}

func syntaxError(file string, text []byte, err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return textfile.At(file, text, max(int(syntax.Offset)-1, 0)).Errorf("this is not JSON: %v", err).
			WithFix("save the output of `ip -json route show table all` and nothing else")
	}
	return textfile.At(file, text, len(text)-1).Errorf("the JSON is cut short").WithFix("copy the file again")
}

// parseList tells by the keys of the first item which command printed a list.
func (d *dump) parseList(list []byte, at func(int) textfile.Pos) (known bool, err error) {
	keys, isList := firstKeys(list)
	switch {
	case !isList:
		return false, at(0).Errorf("this is not a list of objects").WithFix("save the output of `ip -json route show table all`")
	case len(keys) == 0:
		d.hasRoutes = true
	case keys["ifname"] || keys["addr_info"]:
		d.links, err = decodeItems(d.links, list, at)
	case keys["priority"]:
		rules := ruleList{file: at(0).File}
		var items []*ruleJSON
		items, err = decodeItems(items, list, at)
		for _, item := range items {
			rules.rules = append(rules.rules, *item)
		}
		d.ruleLists = append(d.ruleLists, rules)
	case keys["lladdr"] || keys["state"]:
		// Neighbours, which change no route.
		return false, nil
	case keys["id"] && !keys["dst"]:
		d.nexthops, err = decodeItems(d.nexthops, list, at)
	case keys["cache"]:
		return false, at(0).Errorf("this is the answer of `ip route get`").WithFix("save the output of `ip -json route show table all`")
	default:
		d.hasRoutes = true
		d.routes, err = decodeItems(d.routes, list, at)
	}
	return true, err
}

func firstKeys(list []byte) (map[string]bool, bool) {
	dec := json.NewDecoder(bytes.NewReader(list))
	if first, err := dec.Token(); err != nil || first != json.Delim('[') {
		return nil, false
	}
	keys := map[string]bool{}
	for len(keys) == 0 && dec.More() {
		var item map[string]present
		if dec.Decode(&item) != nil {
			return nil, false
		}
		for key := range item {
			keys[strings.ToLower(key)] = true
		}
	}
	return keys, true
}

func decodeItems[T any, P interface {
	*T
	setOrigin(origin)
}](items []P, list []byte, at func(int) textfile.Pos) ([]P, error) {
	dec := json.NewDecoder(bytes.NewReader(list))
	dec.DisallowUnknownFields()
	if _, err := dec.Token(); err != nil {
		return nil, at(0).Wrap(err)
	}
	for dec.More() {
		rest := bytes.TrimLeft(list[dec.InputOffset():], ", \t\n")
		from := origin{pos: at(len(list) - len(rest))}
		var item T
		if err := dec.Decode(&item); err != nil {
			if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
				return nil, from.pos.Errorf("ip never prints a JSON %s as %q", wrong.Value, strings.ToLower(wrong.Field[strings.LastIndexByte(wrong.Field, '.')+1:]))
			}
			// The decoder has filled in the rest, and has no type for this error.
			key, ok := strings.CutPrefix(err.Error(), "json: unknown field ")
			if !ok {
				return nil, from.pos.Wrap(err)
			}
			from.strange = key
		}
		P(&item).setOrigin(from)
		items = append(items, &item)
	}
	return items, nil
}

// lineCounter places offsets that never decrease, without counting from the start each time.
type lineCounter struct {
	text   []byte
	offset int
	pos    textfile.Pos
}

func (c *lineCounter) at(offset int) textfile.Pos {
	c.pos.Line += bytes.Count(c.text[c.offset:offset], []byte("\n"))
	c.offset = offset
	return c.pos
}
