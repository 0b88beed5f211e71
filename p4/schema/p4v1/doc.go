// Package p4v1 is the P4Runtime service and its messages (protobuf package p4.v1).
package p4v1
