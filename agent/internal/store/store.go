// Package store keeps on disk what no device holds, so that it outlives the agent.
//
// A record is one JSON file with a version in it. It is replaced whole, so a crash leaves the old one or the new.
package store

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

const extension = ".json"

// Shelf holds the records of one kind, by key. Its folder is made when the first is put there.
// It may be used from several goroutines, but not for one key at once. The zero value keeps nothing.
type Shelf[T any] struct {
	folder  string
	version int
}

// Open returns a shelf of the data folder. Version is that of the format of T.
func Open[T any](data, kind string, version int) Shelf[T] {
	if data == "" {
		return Shelf[T]{}
	}
	return Shelf[T]{filepath.Join(data, kind), version}
}

type envelope[T any] struct {
	Version int `json:"version"`
	Record  *T  `json:"record"`
}

func (s Shelf[T]) path(key string) string {
	return filepath.Join(s.folder, url.QueryEscape(key)+extension)
}

// Put returns once the record would survive a loss of power.
func (s Shelf[T]) Put(key string, record T) error {
	if s.folder == "" {
		return nil
	}
	if err := makeFolder(s.folder); err != nil {
		return err
	}
	err := textfile.Replace(s.path(key), func(w io.Writer) error {
		return json.NewEncoder(w).Encode(envelope[T]{s.version, &record})
	})
	if err != nil {
		return err
	}
	return syncFolder(s.folder)
}

// Delete is as durable as Put. A record that is not there is no error.
func (s Shelf[T]) Delete(key string) error {
	if s.folder == "" {
		return nil
	}
	if err := os.Remove(s.path(key)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncFolder(s.folder)
}

// All returns every record by its key. A file that is damaged, or of another version, is an error that names it.
func (s Shelf[T]) All() (map[string]T, error) {
	records := map[string]T{}
	files, err := os.ReadDir(s.folder)
	if errors.Is(err, fs.ErrNotExist) {
		return records, nil
	}
	for _, f := range files {
		name, isRecord := strings.CutSuffix(f.Name(), extension)
		key, err := url.QueryUnescape(name)
		if !isRecord || err != nil {
			continue // such as the draft that a crash left
		}
		if records[key], err = s.read(filepath.Join(s.folder, f.Name())); err != nil {
			return nil, err
		}
	}
	return records, err
}

func (s Shelf[T]) read(path string) (record T, err error) {
	data, err := textfile.Read(path)
	if err != nil {
		return record, err
	}
	var e envelope[json.RawMessage]
	switch at := (textfile.Pos{File: path}); {
	case json.Unmarshal(data, &e) != nil || e.Version == 0:
		return record, damaged(path)
	case e.Version != s.version:
		return record, at.Errorf("the record is of version %d, and this agent reads version %d", e.Version, s.version)
	case e.Record == nil || json.Unmarshal(*e.Record, &record) != nil:
		return record, damaged(path)
	}
	return record, nil
}

// Damaged returns the error for a record whose content makes no sense.
func (s Shelf[T]) Damaged(key string) error { return damaged(s.path(key)) }

// Unfit returns the error for a record that cannot be used, for the given reason.
func (s Shelf[T]) Unfit(key, why string) error { return unfit(s.path(key), why) }

func damaged(path string) error { return unfit(path, "the record is damaged") }

func unfit(path, why string) error {
	return textfile.Pos{File: path}.Errorf("%s", why).WithFix("restore the file, or remove it to give up what it holds")
}

// Section returns a shelf within this one, such as that of one device.
func (s Shelf[T]) Section(name string) Shelf[T] {
	if s.folder != "" {
		s.folder = filepath.Join(s.folder, strings.ReplaceAll(url.QueryEscape(name), ".", "%2E"))
	}
	return s
}

// makeFolder is a durable os.MkdirAll.
func makeFolder(folder string) error {
	if _, err := os.Stat(folder); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(folder)
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(folder, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(parent)
}

func syncFolder(folder string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot flush a folder
	}
	f, err := os.Open(folder)
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}
