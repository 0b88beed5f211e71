package memswitch

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"
)

// bmv2's ServerConfig service has one setting: how much to say about a bad stream message.
// Its few fields are read straight from the wire.
const (
	setRequestConfig  protowire.Number = 2
	getResponseConfig protowire.Number = 1
	configStream      protowire.Number = 1
	streamReporting   protowire.Number = 1

	reportNothing = 0
	reportDetails = 2
)

// otherService serves what shares the port with P4Runtime.
func (p *process) otherService(_ any, wire grpc.ServerStream) error {
	var request, response emptypb.Empty
	if err := wire.RecvMsg(&request); err != nil {
		return err
	}
	switch method, _ := grpc.MethodFromServerStream(wire); method {
	case "/p4.server.v1.ServerConfig/Set":
		p.locked(func() { p.serverConfig = field(request.ProtoReflect().GetUnknown(), setRequestConfig) })
	case "/p4.server.v1.ServerConfig/Get":
		tag := protowire.AppendTag(nil, getResponseConfig, protowire.BytesType)
		p.locked(func() { response.ProtoReflect().SetUnknown(protowire.AppendBytes(tag, p.serverConfig)) })
	default:
		return status.Errorf(codes.Unimplemented, "%s is not implemented", method)
	}
	return wire.SendMsg(&response)
}

func (p *process) errorReporting() uint64 {
	level, _ := protowire.ConsumeVarint(field(field(p.serverConfig, configStream), streamReporting))
	return level
}

// field returns the contents of a field of an encoded message, or nil.
func field(message []byte, wanted protowire.Number) []byte {
	for {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return nil
		}
		if number == wanted {
			_, _, tagSize := protowire.ConsumeTag(message)
			value := message[tagSize:size]
			if kind == protowire.BytesType {
				value, _ = protowire.ConsumeBytes(value)
			}
			return value
		}
		message = message[size:]
	}
}
