package testbed

import "path/filepath"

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
