package gobgp

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
)

// claim checks that GoBGP will be able to listen at an address, for it would only log a failure, and returns the
// address as GoBGP spells it. A socket file that nobody listens on is what a killed run leaves, and is removed.
func claim(ctx context.Context, address string) (string, error) {
	if address == "" {
		return "", nil
	}
	kind, place := "tcp", address
	if path, isPath := strings.CutPrefix(address, "unix:"); isPath {
		kind, place = "unix", strings.TrimPrefix(path, "//")
		address = "unix://" + place
	}
	listener, err := new(net.ListenConfig).Listen(ctx, kind, place)
	if err != nil && kind == "unix" && isAbandoned(ctx, place) && os.Remove(place) == nil {
		listener, err = new(net.ListenConfig).Listen(ctx, kind, place)
	}
	if err != nil {
		return "", err
	}
	return address, listener.Close()
}

func isAbandoned(ctx context.Context, path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		_ = conn.Close() // it was only a question
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}
