package mrt

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/mrt"

	"github.com/interlock-net/interlock/internal/textfile"
)

// ReadFile is [Read] for a file.
func ReadFile(path string, visit func(*Record) error) (Summary, error) {
	f, err := os.Open(path)
	if err != nil {
		return Summary{}, err
	}
	defer func() { _ = f.Close() }() // it was only read
	return Read(path, f, visit)
}

// Read calls visit for each whole record of a file, which may be compressed with gzip or bzip2. The record and
// its slices are valid only during the call. Errors, those of visit too, name the file and wrap an [*Error].
func Read(name string, file io.Reader, visit func(*Record) error) (Summary, error) {
	r := reader{}
	err := r.open(file)
	for err == nil {
		if err = r.next(); err == nil {
			err = visit(&r.record)
		}
		if err == nil {
			r.pass()
		}
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		r.Partial = len(r.buffer)
		r.Truncated = r.Partial > 0 || errors.Is(err, io.ErrUnexpectedEOF)
		return r.Summary, nil
	}
	return r.Summary, textfile.Pos{File: name}.Wrap(&Error{r.Records + 1, r.offset, err.Error()})
}

type reader struct {
	Summary
	decoder
	in     *bufio.Reader
	offset int64
	// buffer holds as much of the present record as has been read.
	buffer []byte
}

func (r *reader) open(file io.Reader) error {
	r.in = bufio.NewReader(file)
	head, err := r.in.Peek(wire.MRT_COMMON_HEADER_LEN)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	switch {
	case starts("\x1f\x8b\x08"):
		plain, err := gzip.NewReader(r.in)
		if err != nil {
			return err
		}
		r.in = bufio.NewReader(plain)
	// "BZh" is also a time in April 2005, but the type of a record then starts with a zero.
	case starts("BZh") && len(head) > 4 && head[4] != 0:
		r.in = bufio.NewReader(bzip2.NewReader(r.in))
	case starts("\xfd7zXZ"), starts("\x28\xb5\x2f\xfd"), starts("PK\x03\x04\x14"), starts("PK\x03\x04\x0a"):
		return errors.New("only gzip and bzip2 are read: unpack the file first")
	}
	return nil
}

// fill reads until the buffer holds n bytes. Unlike io.ReadFull, it keeps the end of a file apart from
// that of a compressed stream which is cut short.
func (r *reader) fill(n int) error {
	r.buffer = slices.Grow(r.buffer, n-len(r.buffer))
	for len(r.buffer) < n {
		got, err := r.in.Read(r.buffer[len(r.buffer):n])
		if r.buffer = r.buffer[:len(r.buffer)+got]; err != nil && (len(r.buffer) < n || !errors.Is(err, io.EOF)) {
			return err
		}
	}
	return nil
}

func (r *reader) next() error {
	if err := r.fill(wire.MRT_COMMON_HEADER_LEN); err != nil {
		return err
	}
	seconds, length := binary.BigEndian.Uint32(r.buffer), binary.BigEndian.Uint32(r.buffer[8:])
	kind, subtype := wire.MRTType(binary.BigEndian.Uint16(r.buffer[4:])), binary.BigEndian.Uint16(r.buffer[6:])
	limit := uint32(MaxRecord)
	switch {
	case !known(kind) && r.Records == 0:
		return fmt.Errorf("this is not an MRT file: there is no record type %d", kind)
	case !known(kind):
		return fmt.Errorf("there is no record type %d", kind)
	case kind == wire.TABLE_DUMP || kind == wire.BGP4MP || kind == wire.BGP4MP_ET:
		limit = maxSingle
	}
	if length > limit {
		return fmt.Errorf("its length is %d bytes, and the limit for its type is %d", length, limit)
	}
	if err := r.fill(wire.MRT_COMMON_HEADER_LEN + int(length)); err != nil {
		return err
	}
	r.record = Record{Offset: r.offset, Time: time.Unix(int64(seconds), 0).UTC(), Routes: r.record.Routes[:0]}
	return r.decode(kind, subtype, r.buffer[wire.MRT_COMMON_HEADER_LEN:])
}

// maxSingle is more than one BGP message and its headers need.
const maxSingle = 1<<16 + 64

func known(kind wire.MRTType) bool {
	return kind > wire.NULL && kind <= wire.TABLE_DUMPv2 ||
		slices.Contains([]wire.MRTType{wire.BGP4MP, wire.BGP4MP_ET, wire.ISIS, wire.ISIS_ET, wire.OSPFv3, wire.OSPFv3_ET}, kind)
}

func (r *reader) pass() {
	if r.Records++; r.record.Kind == Unread {
		r.Unread++
	}
	r.offset, r.buffer = r.offset+int64(len(r.buffer)), r.buffer[:0]
}
