package bmv2test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/internal/recording"
)

func TestRepairsKeepPingsGoing(t *testing.T) {
	down := filepath.Join(t.TempDir(), "down.yaml")
	must(t, os.WriteFile(down, []byte("{version: 1, down: []}"), 0o600))
	p := newPod(t, "basic", "failures: "+down, `policies:
  - {name: no-loops, kind: loop-free}
  - {name: connected, among: [h1, h2, h3, h4], on-violation: repair}
`)
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		p.install(name)
	}
	s1 := p.switches["s1"]
	direct, written := reach(t, p.fabric.Dial, s1.target), s1.entries()
	readsAsWritten := func() {
		t.Helper()
		if !recording.SameAnswer(s1.entries(), written) || recording.SameAnswer(direct.entries(), written) {
			t.Fatalf("the controller wrote %v\nand reads %v\nwhile s1 holds %v", written, s1.entries(), direct.entries())
		}
	}

	p.whilePinging(func() {
		p.refuses("s2", remove("10.0.3.3/32"), codes.FailedPrecondition, "only undoing the write")
		p.accepts("s3", remove("10.0.3.3/32"))
		readsAsWritten()

		p.restartAgent()
		readsAsWritten()

		p.accepts("s3", insert("10.0.3.3/32", forward(2)))
		eventually(t, func() error {
			if !recording.SameAnswer(direct.entries(), written) {
				return errors.New("the repair has not been withdrawn")
			}
			return nil
		})
	})

	p.switches["s3"].kill()
	must(t, os.WriteFile(down, []byte("{version: 1, down: [s3]}"), 0o600))
	eventually(t, func() error {
		return errors.Join(p.hosts["h1"].Ping(p.hosts["h3"].address, 200*time.Millisecond), p.hosts["h4"].Ping(p.hosts["h1"].address, 200*time.Millisecond))
	})
	must(t, p.pingAll())
	readsAsWritten()
}
