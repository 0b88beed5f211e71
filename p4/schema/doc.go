// Package schema holds the wire schema of P4Runtime v1.5, under the names and numbers that the standard gives.
// The Go code generated from proto/ is in the packages p4v1 and configv1.
//
// Generating needs protoc with its well-known types, protoc-gen-go and protoc-gen-go-grpc on PATH.
package schema

//go:generate protoc -I proto --go_out=. --go_opt=module=github.com/interlock-net/interlock/p4/schema --go-grpc_out=. --go-grpc_opt=module=github.com/interlock-net/interlock/p4/schema p4/v1/p4runtime.proto p4/v1/p4data.proto p4/config/v1/p4info.proto p4/config/v1/p4types.proto
