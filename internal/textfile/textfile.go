// Package textfile reads files as people save them, and says where they are wrong.
//
// Text comes back as UTF-8 with "\n" line ends, whether it was saved with a byte-order mark, in UTF-16 or
// UTF-32, with CRLF or CR, or compressed with gzip.
package textfile

import (
	"bytes"
	"compress/gzip"
	"io"
	"iter"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize limits a file or a whole archive, in bytes, both before and after decompression.
const MaxSize = 256 << 20

// Read returns the text of a file.
func Read(path string) ([]byte, error) {
	data, err := readBytes(path)
	if err != nil {
		return nil, err
	}
	return Decode(path, data)
}

// Decode returns the text that data holds. The name is for errors. Decoding twice changes nothing.
func Decode(name string, data []byte) ([]byte, error) {
	data, err := decompress(name, data)
	if err != nil {
		return nil, err
	}
	if wide := wideEncoding(data); wide != nil {
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return nil, Pos{File: name}.Wrap(err)
		}
		if i := bytes.IndexRune(data, utf8.RuneError); i >= 0 {
			return nil, At(name, data, i).Errorf("the UTF-16 or UTF-32 text is damaged or cut short").WithFix("save it again as UTF-8")
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	if bytes.IndexByte(data, '\r') >= 0 {
		// "\r\r\n" is what comes of converting a file to CRLF twice.
		for _, end := range []string{"\r\r\n", "\r\n", "\r"} {
			data = bytes.ReplaceAll(data, []byte(end), []byte("\n"))
		}
	}
	if i := bytes.IndexByte(data, 0); i >= 0 {
		return nil, At(name, data, i).Errorf("this is not text: it has a zero byte")
	}
	if i := firstInvalid(data); i >= 0 {
		return nil, At(name, data, i).Errorf("the byte 0x%02x is not UTF-8", data[i]).WithFix("save the file as UTF-8")
	}
	return data, nil
}

// At returns the position of an offset in text.
func At(name string, text []byte, offset int) Pos {
	return Pos{name, 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))}
}

// Records yields the number and the words of each line, leaving out blank lines and those that start with '#'.
// The slice is reused from one line to the next.
func Records(text []byte) iter.Seq2[int, []string] {
	return func(yield func(int, []string) bool) {
		var words []string
		number := 0
		for line := range bytes.Lines(text) {
			number++
			words = words[:0]
			for word := range strings.FieldsSeq(string(line)) {
				words = append(words, word)
			}
			if len(words) > 0 && words[0][0] != '#' && !yield(number, words) {
				return
			}
		}
	}
}

func readBytes(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, Pos{File: path}.Wrap(err)
	}
	defer func() { _ = f.Close() }() // nothing was written
	if info, err := f.Stat(); err == nil && info.Size() > MaxSize {
		return nil, tooLarge(path)
	}
	return readAtMost(path, f, MaxSize)
}

func readAtMost(name string, r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(data) > limit {
		return nil, tooLarge(name)
	}
	return data, Pos{File: name}.Wrap(err)
}

func tooLarge(name string) error {
	return Pos{File: name}.Errorf("too large: the limit is %d MiB, after decompression too", MaxSize>>20)
}

func decompress(name string, data []byte) ([]byte, error) {
	if len(data) > MaxSize {
		return nil, tooLarge(name)
	}
	if !bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return data, nil
	}
	// Measuring first refuses a bomb without holding any of it in memory.
	var size int64
	r, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		size, err = io.Copy(io.Discard, io.LimitReader(r, MaxSize+1))
	}
	if err != nil {
		return nil, Pos{File: name}.Errorf("the gzip data is damaged or cut short (%v)", err).WithFix("copy the file again")
	}
	if size > MaxSize {
		return nil, tooLarge(name)
	}
	plain := make([]byte, size)
	if err = r.Reset(bytes.NewReader(data)); err == nil {
		_, err = io.ReadFull(r, plain)
	}
	return plain, Pos{File: name}.Wrap(err)
}

// wideEncoding recognises UTF-16 and UTF-32 by their marks, or UTF-16 by the zero bytes of two ASCII characters.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	asciiAt := func(i int) bool {
		return len(data) >= 4 && data[i] != 0 && data[i+2] != 0 && data[1-i] == 0 && data[3-i] == 0
	}
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), asciiAt(0):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), asciiAt(1):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

func firstInvalid(data []byte) int {
	if utf8.Valid(data) {
		return -1
	}
	for i := 0; ; {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size <= 1 {
			return i
		}
		i += size
	}
}
