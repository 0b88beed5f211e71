// Package configv1 is P4Info, the description of a P4 program (protobuf package p4.config.v1).
package configv1
