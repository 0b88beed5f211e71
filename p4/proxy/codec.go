package proxy

import (
	"fmt"

	"google.golang.org/grpc"
	_ "google.golang.org/grpc/encoding/gzip" // clients may compress
	"google.golang.org/grpc/mem"
)

// rawCodec leaves messages as bytes, so that nothing in them is lost or reordered.
type rawCodec struct{}

var raw = grpc.ForceCodecV2(rawCodec{})

func (rawCodec) Name() string { return "proto" }

func (rawCodec) Marshal(v any) (mem.BufferSlice, error) {
	message, ok := v.(*[]byte)
	if !ok {
		return nil, fmt.Errorf("proxy: cannot send a %T", v)
	}
	return mem.BufferSlice{mem.SliceBuffer(*message)}, nil
}

func (rawCodec) Unmarshal(data mem.BufferSlice, v any) error {
	message, ok := v.(*[]byte)
	if !ok {
		return fmt.Errorf("proxy: cannot receive a %T", v)
	}
	*message = data.Materialize()
	return nil
}
