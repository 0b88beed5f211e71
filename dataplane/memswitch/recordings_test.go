package memswitch_test

import (
	"context"
	"runtime"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestAnswersAsTheRealSwitchDid(t *testing.T) {
	for _, name := range recording.Names(t) {
		t.Run(name, func(t *testing.T) {
			recording.Replay(t, name, (*memswitch.Switch).Addr)
		})
	}
}

// fatalities counts what would have ended a test, and ends only its goroutine.
type fatalities struct {
	testing.TB
	count int
}

func (f *fatalities) Fatalf(string, ...any) {
	f.count++
	runtime.Goexit()
}

func TestReplayNoticesAWrongSwitch(t *testing.T) {
	recording.Names(t)
	for name, hook := range map[string]memswitch.WriteHook{
		"an error":     memswitch.Fail(codes.Internal),
		"a lost write": func(context.Context, *p4v1.WriteRequest, func() error) error { return nil },
	} {
		f := &fatalities{TB: t}
		var wg sync.WaitGroup
		wg.Go(func() {
			recording.Replay(f, "tutorial_basic", func(sw *memswitch.Switch) string {
				sw.OnWrite(hook)
				return sw.Addr()
			})
		})
		if wg.Wait(); f.count == 0 {
			t.Errorf("%s went unnoticed", name)
		}
	}
}
