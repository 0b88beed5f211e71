package cli

import (
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/interlock-net/interlock/internal/mrt"
	"github.com/interlock-net/interlock/internal/mrt/mrttest"
)

// scriptMRT is "mrt FILE STEP...", which writes an MRT file. A step is "announce N PREFIX LENGTH",
// "entry N PREFIX LENGTH", "withdraw N PREFIX" or "down N", for the peer 192.0.2.N in AS 64500+N;
// or "cut N", which takes off the last N bytes, or "text WORD".
func scriptMRT(ts *testscript.TestScript, _ bool, args []string) {
	var file []byte
	for _, step := range args[1:] {
		words := append(strings.Fields(step), "", "")
		n, _ := strconv.Atoi(words[1])
		length, _ := strconv.Atoi(words[3])
		r := mrt.Route{Peer: mrt.Peer{Address: netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}), AS: uint32(64500 + n)}}
		r.Prefix, _ = netip.ParsePrefix(words[2])
		r.Withdrawn, r.PathLength, r.Neighbour = words[0] == "withdraw", uint32(length), r.Peer.AS
		switch words[0] {
		case "announce", "withdraw":
			file = append(file, mrttest.Update(r)...)
		case "entry":
			file = append(file, mrttest.Entry(r)...)
		case "down":
			file = append(file, mrttest.Down(r.Peer)...)
		case "cut":
			file = file[:len(file)-n]
		case "text":
			file = append(file, words[1]...)
		default:
			ts.Fatalf("unknown step %q", step)
		}
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), file, 0o600))
}

func TestDurations(t *testing.T) {
	var d durations
	for i := 1; i <= 1000; i++ {
		d.add(time.Duration(i) * time.Microsecond)
	}
	got := fmt.Sprint(d.mean(), d.quantile(0.5).Round(time.Microsecond), d.quantile(0.99).Round(time.Microsecond), d.longest)
	if want := "500.5µs 500µs 990µs 1ms"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
