package dev

import "syscall"

// childAttributes keeps a terminal's Ctrl-C from the children, so that they stop in
// order, and ends them even if their parent is killed.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
