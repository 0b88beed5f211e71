package probe

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
)

// within runs f in a network namespace. Sockets that it opens stay there.
func within(path string, f func() error) error {
	if path == "" {
		return f()
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- visit(path, f)
	}()
	return <-done
}

// visit unlocks the thread unless it is stranded in the namespace, so that it ends with its goroutine.
func visit(path string, f func() error) (err error) {
	stranded := false
	defer func() {
		if !stranded {
			runtime.UnlockOSThread()
		}
	}()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, home.Close()) }()
	there, err := netns.GetFromPath(path)
	if err != nil {
		return fmt.Errorf("network namespace %s: %w", path, err)
	}
	defer func() { err = errors.Join(err, there.Close()) }()
	if there.Equal(home) {
		return f()
	}
	if err := netns.Set(there); err != nil {
		return fmt.Errorf("entering the network namespace %s: %w", path, err)
	}
	err = f()
	back := netns.Set(home)
	stranded = back != nil
	return errors.Join(err, back)
}

// identity tells namespaces apart that had the same path at different times.
func identity(path string) string {
	if path == "" {
		return ""
	}
	ns, err := netns.GetFromPath(path)
	if err != nil {
		return ""
	}
	defer func() { _ = ns.Close() }()
	return ns.UniqueId()
}
