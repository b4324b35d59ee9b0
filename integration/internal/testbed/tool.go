package testbed

import (
	"os"
	"path/filepath"
	"syscall"
)

// Shell starts a bash script that finds nbdcpy on its PATH and stops at the first failure.
func (b *Bed) Shell(script string, args ...string) *Process {
	b.Helper()
	words := []string{"-euo", "pipefail", "-c", "PATH=$0:$PATH\n" + script, filepath.Dir(Binary())}
	return b.Launch(b.Command("bash", append(words, args...)...))
}

// QemuIO runs qemu-io's commands on an image or an export.
func (b *Bed) QemuIO(format, target string, commands ...string) {
	b.Helper()
	args := []string{"-f", format, target}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	b.Tool("qemu-io", args...)
}

// AwaitExport waits until p serves clients at uri.
func (b *Bed) AwaitExport(p *Process, uri string) {
	b.Helper()
	p.Until("the export to open", func() bool { return b.Command("nbdinfo", "--size", uri).Run() == nil })
}

// Program writes a shell script that can be run, into a folder that need not exist, and returns its path.
func (b *Bed) Program(dir, name, script string) string {
	b.Helper()
	path := filepath.Join(dir, name)
	b.Must(os.MkdirAll(dir, 0o700))
	// A parallel test's child that inherited the open file would keep it from being run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	b.Must(os.WriteFile(path, []byte("#!/bin/sh\n"+script+"\n"), 0o700))
	return path
}
