// Package lab builds a network file's topology from network namespaces and veth pairs, sends numbered packets through it,
// and runs scenarios on it. It works only on Linux. See docs/lab.md.
//
// The namespaces have no names and belong to threads of this process, so they go however the process ends.
package lab
