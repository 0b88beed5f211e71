package bmv2test

import (
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/recording"
)

// spineAndLeaf has the tutorial's routes of s1 and s3. It gives no MAC address, so each entry must keep or borrow its own.
const spineAndLeaf = `devices:
  s1:
    rules:
      - {match: {ip.dst: 10.0.1.1}, out: 1}
      - {match: {ip.dst: 10.0.2.2}, out: 2}
      - {match: {ip.dst: 10.0.3.3}, out: 3}
      - {match: {ip.dst: 10.0.4.4}, out: 4}
  s3:
    rules:
      - {match: {ip.dst: 10.0.1.1}, out: 1}
      - {match: {ip.dst: 10.0.2.2}, out: 1}
      - {match: {ip.dst: 10.0.3.3}, out: 2}
      - {match: {ip.dst: 10.0.4.4}, out: 2}
`

func TestDeferAndApplyKeepPingsGoing(t *testing.T) {
	const api = "127.0.0.1:9550"
	p := newPod(t, "basic", "api: "+api, "policies: [{name: connected, among: [h1, h2, h3, h4], on-violation: hold, defer: true, deadline: 1m}]")
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		p.install(name)
	}
	s3 := p.switches["s3"]
	direct, first := reach(t, p.fabric.Dial, s3.target), s3.entries()
	p.whilePinging(func() {
		p.accepts("s3", remove("10.0.3.3/32"))
		if recording.SameAnswer(s3.entries(), first) || !recording.SameAnswer(direct.entries(), first) {
			t.Fatalf("the controller reads %v\nwhile s3 holds %v", s3.entries(), direct.entries())
		}
		p.accepts("s1", modify("10.0.3.3/32", forward(4)))
		eventually(t, func() error {
			if !recording.SameAnswer(direct.entries(), s3.entries()) {
				return errors.New("the delete has not been released")
			}
			return nil
		})

		p.agent.save(t, "back.yaml", spineAndLeaf)
		var output strings.Builder
		apply := exec.CommandContext(t.Context(), binary, "apply", filepath.Join(p.agent.folder, "back.yaml"), "--agent", api)
		apply.Stdout, apply.Stderr = &output, &output
		must(t, p.fabric.Start(apply))
		if err := apply.Wait(); err != nil || !strings.Contains(output.String(), "round 1: s3") || !recording.SameAnswer(direct.entries(), first) {
			t.Errorf("%v\n%s\ns3 holds %v", err, &output, direct.entries())
		}
		t.Log(output.String())
	})
}
