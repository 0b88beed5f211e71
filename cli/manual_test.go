package cli

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestManualShowsRealOutputAndEveryCommand(t *testing.T) {
	manual, err := os.ReadFile("../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, cmd := range newRoot().Commands() {
		if !strings.Contains(string(manual), "`"+cmd.Name()) {
			t.Errorf("docs/commands.md does not list %s", cmd.Name())
		}
	}
	sessions := regexp.MustCompile("(?s)\n\\$ interlock (\\w+) (.*?)\n(.*?)```").FindAllStringSubmatch(string(manual), -1)
	if len(sessions) == 0 {
		t.Fatal("the manual shows no output")
	}
	for _, session := range sessions {
		var out strings.Builder
		if run(strings.Fields(session[1]+" ../examples/networks/"+session[2]), &out, &out); out.String() != session[3] {
			t.Errorf("interlock %s %s prints:\n%s", session[1], session[2], &out)
		}
	}
}
