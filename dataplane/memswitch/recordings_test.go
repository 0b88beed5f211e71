package memswitch_test

import (
	"testing"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/recording"
)

func TestAnswersAsTheRealSwitchDid(t *testing.T) {
	for _, name := range recording.Names(t) {
		t.Run(name, func(t *testing.T) {
			recording.Replay(t, name, (*memswitch.Switch).Addr)
		})
	}
}
