//go:build unix

package solver

import (
	"os/exec"
	"syscall"
)

// confine makes the deadline end the program's children too, since it may be a script around the real solver.
func confine(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
