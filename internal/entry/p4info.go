package entry

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
)

// The limits of a P4Info file. Real ones are a thousandth of this size and nest about ten deep.
const (
	maxP4InfoSize  = 64 << 20
	maxP4InfoDepth = 100
)

// ReadProgram reads a P4Info file in protobuf's text, JSON or binary form, which it tells apart by content.
func ReadProgram(path string) (*Program, error) {
	f, err := os.Open(filepath.Clean(path))
	if err != nil {
		return nil, textfile.Pos{File: path}.Wrap(err)
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxP4InfoSize+1))
	if err != nil {
		return nil, textfile.Pos{File: path}.Wrap(err)
	}
	return ParseProgram(path, data)
}

// ParseProgram is ReadProgram for data that has been read. The name is for errors.
func ParseProgram(name string, data []byte) (*Program, error) {
	file := textfile.Pos{File: name}
	if len(data) > maxP4InfoSize {
		return nil, file.Errorf("too large: the limit for a P4Info is %d MiB", maxP4InfoSize>>20)
	}
	info, err := parseText(name, data)
	if err != nil {
		info = new(configv1.P4Info)
		if (proto.UnmarshalOptions{RecursionLimit: maxP4InfoDepth}).Unmarshal(data, info) != nil || isEmpty(info) {
			return nil, err
		}
	}
	if isEmpty(info) {
		return nil, file.Errorf("this P4Info describes no program").WithFix("give the file that p4c writes with --p4runtime-files")
	}
	program, err := NewProgram(info)
	return program, file.Wrap(err)
}

func isEmpty(info *configv1.P4Info) bool {
	return info.GetPkgInfo().GetArch() == "" && len(info.GetTables()) == 0 && len(info.GetActions()) == 0
}

// place finds the position and the cause in an error of the protobuf module, which has no type for them.
var place = regexp.MustCompile(`\(line (\d+):\d+\): (.*)`)

func parseText(name string, data []byte) (*configv1.P4Info, error) {
	text, err := textfile.Decode(name, data)
	if err != nil {
		return nil, err
	}
	info := new(configv1.P4Info)
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		err = protojson.UnmarshalOptions{RecursionLimit: maxP4InfoDepth}.Unmarshal(text, info)
	} else {
		err = prototext.UnmarshalOptions{RecursionLimit: maxP4InfoDepth}.Unmarshal(text, info)
	}
	if err == nil {
		return info, nil
	}
	at, cause := textfile.Pos{File: name}, err.Error()
	if parts := place.FindStringSubmatch(cause); parts != nil {
		at.Line, _ = strconv.Atoi(parts[1])
		cause = parts[2]
	}
	return nil, at.Errorf("not a valid P4Info: %s", cause).WithFix("give the file that p4c writes with --p4runtime-files")
}
