// Package netlab builds networks of Linux network namespaces and veth pairs, for tests with real packets.
//
// The namespaces have no names and are held by threads of this process, so the machine's own interfaces and routes
// are never touched, and nothing is left behind however the process ends.
package netlab
