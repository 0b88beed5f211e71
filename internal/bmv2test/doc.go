// Package bmv2test holds the tests that need a real simple_switch_grpc. See docs/real-switch.md.
package bmv2test
