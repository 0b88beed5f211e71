//go:build !unix

package solver

import "os/exec"

func confine(*exec.Cmd) {}
