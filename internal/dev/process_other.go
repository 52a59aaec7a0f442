//go:build !linux

package dev

import "syscall"

// childAttributes leaves children in their parent's process group, as nothing else
// would end them with it.
func childAttributes() *syscall.SysProcAttr { return nil }
