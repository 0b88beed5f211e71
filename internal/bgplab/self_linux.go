package bgplab

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/interlock-net/interlock/bgp/gobgp"
)

// selfName is the name under which any program with this package in it is a BGP daemon and nothing else.
const selfName = "interlock-lab-gobgp"

func init() {
	if len(os.Args) != 3 || os.Args[0] != selfName {
		return
	}
	_, err := gobgp.Embed(context.Background(), os.Args[1], os.Args[2], false, slog.Default())
	if err == nil {
		select {} // the lab kills it
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(2)
}

// Self is a [Network.Daemon] that needs no other program. GoBGP opens sockets on any thread, so only
// a process of its own can keep it in a namespace.
func Self(file, api string) *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: []string{selfName, file, api}, Env: append(os.Environ(), "TMPDIR="+filepath.Dir(file))}
}
