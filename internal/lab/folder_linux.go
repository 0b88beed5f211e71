package lab

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"

	"golang.org/x/sys/unix"
)

// The files in the folder of a lab.
const (
	lockFile    = "interlock-lab.lock"
	nodesFile   = "nodes.json"
	networkFile = "network.yaml"
	agentFile   = "agent.yaml"
)

var labName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$`)

func root() string { return cmp.Or(os.Getenv("INTERLOCK_LAB_DIR"), "/run/interlock/lab") }

func folderOf(name string) (string, error) {
	if !labName.MatchString(name) {
		return "", fmt.Errorf("%q cannot be the name of a lab: use up to 64 letters, digits, dots, dashes and underscores", name)
	}
	return filepath.Abs(filepath.Join(root(), name))
}

func scratchName() string { return "run-" + rand.Text() }

// folder holds the files of a lab. It is in use while its lock is held, and the kernel lets go of that when the
// process dies. It also tells who holds a lock, so no process id is ever taken on trust from a file.
type folder struct {
	path string
	lock *os.File
}

// claimed holds the folders of this process. It must not open their locks again, for any close would let go of them.
var claimed sync.Map

var errInUse = errors.New("it is in use")

// lockFolder returns fs.ErrNotExist if the folder went meanwhile.
func lockFolder(path string, flags int) (f *folder, err error) {
	if _, ours := claimed.LoadOrStore(path, true); ours {
		return nil, errInUse
	}
	defer func() {
		if err != nil {
			claimed.Delete(path)
		}
	}()
	lock, err := os.OpenFile(filepath.Join(path, lockFile), os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, err
	}
	var held unix.Stat_t
	if unix.FcntlFlock(lock.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) != nil {
		err = errInUse
	} else if err = unix.Fstat(int(lock.Fd()), &held); err == nil && held.Nlink == 0 {
		err = fs.ErrNotExist
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &folder{path, lock}, nil
}

func claim(name string) (*folder, error) {
	path, err := folderOf(name)
	if err != nil {
		return nil, err
	}
	sweep()
	for {
		if err := os.MkdirAll(path, 0o700); err != nil {
			return nil, needsRoot(err)
		}
		// The folder will be removed, so it must not be one that someone else has filled.
		if entries, _ := os.ReadDir(path); len(entries) > 0 && !exists(filepath.Join(path, lockFile)) {
			return nil, fmt.Errorf("%s has files that are not a lab's", path)
		}
		switch f, err := lockFolder(path, os.O_CREATE); {
		case errors.Is(err, errInUse):
			return nil, fmt.Errorf("the lab %q is up already: take it down, or choose another --name", name)
		case !errors.Is(err, fs.ErrNotExist):
			return f, needsRoot(err)
		}
	}
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// release removes the lock last, so that a folder that is left half removed is still swept.
func (f *folder) release() {
	entries, _ := os.ReadDir(f.path)
	for _, e := range entries {
		if e.Name() != lockFile {
			_ = os.RemoveAll(filepath.Join(f.path, e.Name()))
		}
	}
	_, _, _ = os.Remove(f.lock.Name()), os.Remove(f.path), f.lock.Close()
	claimed.Delete(f.path)
}

// sweep removes the folders of labs whose processes were killed.
func sweep() {
	entries, _ := os.ReadDir(root()) // without it there is nothing to sweep
	for _, e := range entries {
		if path, err := folderOf(e.Name()); err == nil && e.IsDir() {
			if f, err := lockFolder(path, 0); err == nil {
				f.release()
			}
		}
	}
}

// holder returns the process that holds a lock, or zero.
func holder(lock *os.File) int {
	query := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(lock.Fd(), unix.F_GETLK, &query) != nil || query.Type == unix.F_UNLCK {
		return 0
	}
	return max(int(query.Pid), 0)
}
