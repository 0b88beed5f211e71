package textfile

import (
	"cmp"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Replace gives a file what write writes, or on any error leaves it as it was.
// It keeps the file's permissions, and follows a symbolic link.
func Replace(path string, write func(io.Writer) error) error {
	at, mode := Pos{File: path}, fs.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() {
			return at.Wrap(writeThrough(path, write))
		}
		mode = info.Mode().Perm()
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return at.Wrap(err)
		}
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".interlock-*")
	if err != nil {
		return at.Wrap(err)
	}
	if err = cmp.Or(write(draft), draft.Chmod(mode), draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // the first error is the one to report
	}
	return at.Wrap(err)
}

// writeThrough serves a pipe or a device, which must not be renamed over.
func writeThrough(path string, write func(io.Writer) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return cmp.Or(write(f), f.Close())
}
