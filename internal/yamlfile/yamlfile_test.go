package yamlfile_test

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

type settings struct {
	Name  string            `yaml:"name,required"`
	Ports []uint16          `yaml:"ports"`
	Wait  time.Duration     `yaml:"wait"`
	On    bool              `yaml:"on"`
	Notes map[string]string `yaml:"notes"`
}

var spellings = []string{
	"name: 1.10\nports: [010]\nwait: 2s\non: true\nnotes: {'<<': no}",
	"---\n# note\nNAME: '1.10'\n\nPorts: 0xa\nwait: 2000ms\nOn: Yes\nnotes:\n  \"<<\": no\n---\n",
	"<<: [&a {name: 1.10, on: false}, *a, {ports: [10], wait: 2s}]\non: on\nnotes: {'<<': no}",
	"{\n\t\"name\": 1.10, \"ports\": [10.0], \"wait\": \"2s\", \"on\": true, \"notes\": {\"\\u003c<\": \"no\"}\n}",
	`{"name": "1.10", "ports": [10,], "wait": "2s", "on": true, "notes": {"<<": "no"},}`,
}

func decode(text string) (s settings, err error) {
	root, err := yamlfile.Parse("f", []byte(text))
	if err == nil {
		err = root.Decode(&s)
	}
	return s, err
}

func TestSpellingsDecodeAlike(t *testing.T) {
	want := settings{"1.10", []uint16{10}, 2 * time.Second, true, map[string]string{"<<": "no"}}
	for _, text := range spellings {
		if got, err := decode(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngives %+v, %v", text, got, err)
		}
	}
}

func TestFaults(t *testing.T) {
	bomb := "a0: &a0 [x]\n"
	for i := range 30 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	for _, c := range [][3]string{
		{"# nothing", "f:", "empty"},
		{"name: a\nnotes:\n\tx: y", "f:3:", "a tab"},
		{"name: a\nprots: 1", "f:2:", `did you mean "ports"?`},
		{"name: a\nname: b", "f:2:", "already on line 1"},
		{"name: a\nName: b", "f:2:", "already on line 1"},
		{"{\"name\": 1,\n\"name\": 2}", "f:2:", "already on line 1"},
		{"{\"name\": 1\n\"on\": true}", "f:2:", "not valid JSON"},
		{"name: a\nports: [1, 2\n\non: true", "f:2:", "close the ["},
		{"name: a\nports: 65536", "f:2:", "from 0 to 65535"},
		{"name: a\nwait: 5", "f:2:", "with its unit"},
		{"name: a\n---\nname: b", "f:2:", "a second document"},
		{"name: !x y", "f:1:", "in quotes"},
		{"```yaml\nname: a\n```", "f:1:", "Markdown fence"},
		{"name:\u00a0a\non: true", "f:1:", "no-break space"},
		{"// note\n{\"name\": 1}", "f:1:", "no such comments"},
		{"ports: 1", "f:1:", `"name" is missing`},
		{"name: &a [*a]", "f:1:", "inside the value"},
		{bomb, "f:", "aliases expand to too much"},
		{strings.Repeat("[", 100) + strings.Repeat("]", 100), "f:1:", "nested too deeply"},
		{strings.Repeat("[", 1<<20), "f:1:", "nested too deeply"},
		{strings.Repeat(",", yamlfile.MaxValues+1), "f:", "too many values"},
	} {
		if _, err := decode(c[0]); err == nil || !strings.HasPrefix(err.Error(), c[1]) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.60q\n got %v\nwant %s ... %s", c[0], err, c[1], c[2])
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, err := decode(text)
		if placed, ok := errors.AsType[*textfile.Error](err); err != nil && (!ok || placed.File != "f") {
			t.Fatalf("an error without a place: %v", err)
		}
	})
}
