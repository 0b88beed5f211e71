package mrt_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/internal/mrt"
	"github.com/interlock-net/interlock/internal/mrt/mrttest"
)

func routesOf(file []byte) (routes []mrt.Route, summary mrt.Summary, err error) {
	summary, err = mrt.Read("file", bytes.NewReader(file), func(r *mrt.Record) error {
		routes = append(routes, r.Routes...)
		return nil
	})
	return routes, summary, err
}

// sample returns routes of every sort, and a file in which each is an update and then, if announced, a table entry.
func sample() (routes []mrt.Route, file []byte) {
	for _, peer := range []string{"192.0.2.1", "2001:db8::1"} {
		for i, prefix := range []string{"0.0.0.0/0", "10.128.0.0/9", "10.1.2.3/32", "::/0", "2001:db8:8000::/33", "2001:db8::7/128"} {
			for id := range uint32(2) {
				gone := mrt.Route{Peer: mrt.Peer{Address: netip.MustParseAddr(peer), AS: 4_200_000_000}, Prefix: netip.MustParsePrefix(prefix), PathID: 9 * id}
				r := gone
				r.NextHop, gone.Withdrawn = mrttest.NextHop(r.Prefix), true
				r.Attributes = mrt.Attributes{LocalPref: 50, PathLength: uint32(1 + 20*i), Neighbour: 70000, MED: 7, Origin: uint8(i % 3)}
				routes, file = append(routes, r, r, gone), slices.Concat(file, mrttest.Update(r), mrttest.Entry(r), mrttest.Update(gone))
			}
		}
	}
	return routes, file
}

func zipped(data []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(data) // a buffer takes everything
	_ = w.Close()
	return out.Bytes()
}

func TestReadsWhatGoBGPWrites(t *testing.T) {
	want, file := sample()
	for name, data := range map[string][]byte{"plain": file, "gzip": zipped(file), "two gzip members": append(zipped(file[:99]), zipped(file[99:])...)} {
		if got, summary, err := routesOf(data); err != nil || summary.Truncated || !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, %v\n%v\nwant\n%v", name, summary, err, got, want)
		}
	}
}

func TestATruncatedFileYieldsItsWholeRecords(t *testing.T) {
	all, _ := sample()
	want := []mrt.Route{all[0], all[2], all[3], all[5]}
	var file []byte
	ends := []int{0}
	for _, r := range want {
		file = append(file, mrttest.Update(r)...)
		ends = append(ends, len(file))
	}
	for size := range len(file) {
		whole, atEnd := slices.BinarySearch(ends, size)
		if !atEnd {
			whole--
		}
		got, summary, err := routesOf(file[:size])
		if err != nil || !slices.Equal(got, want[:whole]) || summary != (mrt.Summary{Records: whole, Truncated: !atEnd, Partial: size - ends[whole]}) {
			t.Fatalf("cut at %d: %d routes, %+v, %v", size, len(got), summary, err)
		}
	}
	compressed := zipped(file)
	for size := 1; size < len(compressed); size++ {
		if got, summary, err := routesOf(compressed[:size]); err != nil || !summary.Truncated || !slices.Equal(got, want[:len(got)]) {
			t.Fatalf("gzip cut at %d: %d routes, %+v, %v", size, len(got), summary, err)
		}
	}
}

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

// record takes the type and subtype, and the body, in hexadecimal. Its time is the one that is spelt "BZh9".
func record(kind, body string) []byte {
	return append(binary.BigEndian.AppendUint32(unhex("425a6839"+kind), uint32(len(unhex(body)))), unhex(body)...)
}

// message returns the body of a BGP4MP_MESSAGE from 192.0.2.1 in AS 1, with two-byte AS numbers.
func message(update string) string {
	length := hex.EncodeToString(binary.BigEndian.AppendUint16(nil, uint16(19+len(unhex(update)))))
	return "0001 0002 0000 0001 c0000201 c0000202" + strings.Repeat("ff", 16) + length + "02" + update
}

func TestLayoutsThatGoBGPDoesNotWrite(t *testing.T) {
	const index = "00000000 0000 0001 00 00000000 c0000201 0001"
	for name, c := range map[string]struct {
		file              []byte
		prefix, hop       string
		length, neighbour uint32
	}{
		"sequence, set and confederation": {record("0010 0001", message("0000 0013 400210 0301 0009 0202 0005 0006 0102 0007 0008 080a")), "10.0.0.0/8", "", 3, 5},
		"four-byte path in an old record": {record("0010 0001", message("0000 0009 400206 0201 00011170 080a")), "10.0.0.0/8", "", 1, 70000},
		"bits past the length":            {record("0011 0001", "00000007"+message("0000 0000 07 0b")), "10.0.0.0/7", "", 0, 0},
		"TABLE_DUMP":                      {record("000c 0001", "0000 0000 0a000000 08 01 00000000 c0000201 0001 000e 400204 0201 0005 400304 c6336401"), "10.0.0.0/8", "198.51.100.1", 1, 5},
		"RIB_GENERIC": {
			append(record("000d 0001", index), record("000d 0006", "00000000 0001 01 080a 0001 0000 00000000 0000")...), "10.0.0.0/8", "", 0, 0,
		},
		"short MP_REACH_NLRI with two next hops": {
			append(record("000d 0001", index), record("000d 0004", "00000000 102001 0001 0000 00000000 0024 800e21 20"+
				"20010db8000000000000000000000001 fe800000000000000000000000000001")...), "2001::/16", "2001:db8::1", 0, 0,
		},
	} {
		want := mrt.Route{Peer: mrt.Peer{Address: netip.MustParseAddr("192.0.2.1"), AS: 1}, Prefix: netip.MustParsePrefix(c.prefix)}
		want.NextHop, _ = netip.ParseAddr(c.hop)
		want.Attributes = mrt.Attributes{LocalPref: 100, PathLength: c.length, Neighbour: c.neighbour}
		if got, _, err := routesOf(c.file); err != nil || !slices.Equal(got, []mrt.Route{want}) {
			t.Errorf("%s: got %+v, %v, want %+v", name, got, err, want)
		}
	}
}

func TestExtendedTime(t *testing.T) {
	var got time.Time
	_, err := mrt.Read("file", bytes.NewReader(record("0011 0001", "00000007"+message("0000 0000"))), func(r *mrt.Record) error {
		got = r.Time
		return nil
	})
	if want := time.Unix(0x425a6839, 7000); err != nil || !got.Equal(want) {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}

func TestOtherRoutesAreNotTakenForUnicast(t *testing.T) {
	file := slices.Concat(
		record("000b 0000", "0102"),
		record("000d 0003", "00000000 080a 0000"),
		record("0010 0006", message("0000 0000 080a")),
		record("0010 0001", message("0000 000e 800e0b 0001 02 04 c0000201 00 080a")),
	)
	if got, summary, err := routesOf(file); err != nil || len(got) > 0 || summary != (mrt.Summary{Records: 4, Unread: 3}) {
		t.Errorf("got %v, %+v, %v", got, summary, err)
	}
}

func TestMalformedRecords(t *testing.T) {
	good := record("0010 0001", message("0000 0000 080a"))
	for cause, bad := range map[string][]byte{
		"there is no record type 99":       record("0063 0000", ""),
		"the limit for its type is 167772": unhex("00000000 000d 0002 ffffffff"),
		"the limit for its type is 65600":  unhex("00000000 0010 0004 00100000"),
		"names peer number 0":              record("000d 0002", "00000000 080a 0001 0000 00000000 0000"),
		"2 bytes follow the end":           record("000d 0002", "00000000 080a 0000 0000"),
		"address family is 9":              record("0010 0001", "0001 0002 0000 0009"),
		"does not start with its marker":   record("0010 0001", strings.Replace(message("0000 0000"), "ffff", "0000", 1)),
		"as 23 bytes, and has 25":          record("0010 0001", message("0000 0000")+"080a"),
		"a prefix has the length 33":       record("0010 0001", message("0000 0000 21 0a00000000")),
		"a prefix needs 3 bytes, with 1":   record("0010 0001", message("0000 0000 18 0a")),
		"an attribute needs 9 bytes":       record("0010 0001", message("0000 0003 400109")),
		"LOCAL_PREF needs 4 bytes":         record("0010 0001", message("0000 0004 40050100")),
		"AS_PATH is not a list":            record("0010 0001", message("0000 0006 400203 020100")),
	} {
		_, _, err := routesOf(slices.Concat(good, bad, good))
		placed, ok := errors.AsType[*mrt.Error](err)
		if !ok || placed.Record != 2 || placed.Offset != int64(len(good)) || !strings.Contains(placed.Cause, cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	damaged := zipped(good)
	damaged[len(damaged)-6]++
	for cause, file := range map[string]string{
		"file: record 1, at offset 0: this is not an MRT file": "TABLE_DUMP2|1027381055|B|",
		"unpack the file first":                                "\xfd7zXZ\x00\x00\x04",
		"gzip: invalid checksum":                               string(damaged),
		"bzip2 data invalid":                                   "BZh9 is how it starts",
	} {
		if _, _, err := routesOf([]byte(file)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func FuzzRead(f *testing.F) {
	routes, _ := sample()
	for _, r := range []mrt.Route{routes[6], routes[9], routes[24], routes[27]} {
		f.Add(slices.Concat(mrttest.Update(r), mrttest.Entry(r), mrttest.Down(r.Peer)))
	}
	f.Add(record("000c 0001", "0000 0000 0a000000 08 01 00000000 c0000201 0001 0007 400204 0201 0005"))
	f.Fuzz(func(t *testing.T, file []byte) {
		routes, _, err := routesOf(file)
		if _, placed := errors.AsType[*mrt.Error](err); err != nil && !placed {
			t.Errorf("the error has no place: %v", err)
		}
		for _, r := range routes {
			if !r.Prefix.IsValid() || r.Prefix != r.Prefix.Masked() || !r.Peer.Address.IsValid() {
				t.Errorf("bad route %+v", r)
			}
		}
	})
}
