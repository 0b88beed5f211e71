// Package apiv1 is the agent's own gRPC API, which docs/api.md describes. The Go code is generated from proto/.
//
// Generating needs protoc, protoc-gen-go and protoc-gen-go-grpc on PATH.
package apiv1

//go:generate protoc -I proto -I ../../p4/schema/proto --go_out=. --go_opt=module=github.com/interlock-net/interlock/agent/apiv1 --go-grpc_out=. --go-grpc_opt=module=github.com/interlock-net/interlock/agent/apiv1 interlock/v1/agent.proto
