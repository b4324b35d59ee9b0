package endpoints

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// expectFinal checks that neither the command nor status sends the user round again.
func expectFinal(b *testbed.Bed, p *testbed.Process, cause string) {
	b.Helper()
	p.Expect(testbed.Differs).Says(cause, "would fail in the same way")
	for _, said := range []string{p.Output(), b.Run(testbed.Differs, "status", "--wait").Output()} {
		if strings.Contains(said, "resume") || strings.Contains(said, "fill-bad") {
			b.Errorf("the advice is to try again:\n%s", said)
		}
	}
}

// dyingAt serves a file through an nbdkit that gets a signal at each read from 2 MiB on, for as long as condition holds.
func dyingAt(file, signal, condition string) []string {
	return []string{"[", "nbdkit", "eval", "get_size=stat -c %s '" + file + "'",
		"pread=if [ $4 -ge 2097152 ] && " + condition + "; then kill -" + signal + " $PPID; exit 1; fi; " +
			"dd if='" + file + "' skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none", "]"}
}

func TestAHelperThatCrashesTwiceAtOneRequestEndsTheCopyUntilItIsMended(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, broken := b.Dense(4*MiB), b.Path(".img"), b.File(".flag", "")
	expectFinal(b, b.Start("run", append(dyingAt(src, "ABRT", "[ -e '"+broken+"' ]"), dst)...), "failed twice at the same request.*signal 6")
	b.Must(os.Remove(broken))
	b.Run(testbed.OK, "resume")
	b.Same(src, dst)
}

func TestAHelperIsOutlastedIfItCrashesOnceOrIsKilledOften(t *testing.T) {
	for signal, times := range map[string]string{"ABRT": "1", "KILL": "4"} {
		testbed.Case(t, signal, func(b *testbed.Bed) {
			src, dst, count := b.Dense(4*MiB), b.Path(".img"), "'"+b.File(".count", "")+"'"
			b.Run(testbed.OK, "run", append(dyingAt(src, signal, "[ $(wc -l <"+count+") -lt "+times+" ] && echo >>"+count), dst)...).Says("link lost")
			b.Same(src, dst)
		})
	}
}

func TestAHelperWhoseFileIsGoneIsNotWaitedFor(t *testing.T) {
	for cause, spoil := range map[string]func(string) error{"removed": os.Remove, "cut": func(path string) error { return os.Truncate(path, 0) }} {
		testbed.Case(t, cause, func(b *testbed.Bed) {
			image := b.Path(".qcow2")
			b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", b.Dense(64*MiB), image)
			server := spawning(b, "qemu-nbd", "-r", "-f", "qcow2", image)
			p := b.Start("run", slices.Concat([]string{"--rate=1M", "--allow-changes", "--checkpoint=20ms"}, server.words, []string{b.Path(".img")})...)
			b.AwaitConfirmed(p, MiB)
			b.Must(syscall.Kill(server.started()[0], syscall.SIGSTOP))
			b.Must(spoil(image))
			b.Must(syscall.Kill(server.started()[0], syscall.SIGKILL))
			expectFinal(b, p, "has been "+cause)
		})
	}
}

func TestAHelperThatNoLongerStartsIsWaitedForOnlyIfItsSourceMayBeAway(t *testing.T) {
	for name, c := range map[string]struct{ failure, cause string }{
		"crash":       {`kill -SEGV $$`, "signal 11"},
		"no program":  {`exec ./absent-server`, "status 127"},
		"no file":     {`exec nbdkit file absent-server.img`, "No such file"},
		"no image":    {`exec qemu-nbd -r -f vhdx "$1"`, "Invalid argument"},
		"no archive":  {`exec nbdkit --filter=xz file "$1"`, "not an xz file"},
		"nbdkit away": {`exec nbdkit nbd socket="$0.absent"`, ""},
		"QEMU away":   {`exec qemu-nbd -r -f raw "nbd+unix:///?socket=$0.absent"`, ""},
		"silent":      {`exit 1`, ""},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst, broken := b.Dense(4*MiB), b.Path(".img"), b.Path(".flag")
			link := b.Link(b.Source(src), testbed.Shape{})
			script := `if [ -e "$0" ]; then ` + c.failure + `; fi; exec nbdkit nbd uri="$2"`
			server := spawning(b, "sh", "-c", script, broken, src, link.URI)
			link.HoldAfter(testbed.ToClient, 3*MiB/2)
			p := b.Start("run", slices.Concat([]string{"-C1", "-R1", "--checkpoint=20ms", "--timeout=10s"}, server.words, []string{dst})...)
			b.AwaitConfirmed(p, MiB)
			b.Must(os.WriteFile(broken, nil, 0o600))
			b.Must(syscall.Kill(server.started()[0], syscall.SIGKILL))
			link.Release()
			if c.cause == "" {
				p.Until("several tries", func() bool { return len(server.started()) > 4 })
				p.Kill()
				b.Run(testbed.Unfinished, "resume").Says("To go on")
			} else {
				expectFinal(b, p, "cannot start.*"+c.cause)
				if said := b.Run(testbed.Refused, "resume").Says("cannot start.*" + c.cause).Output(); strings.Contains(said, "To go on") {
					b.Errorf("the advice is to try again:\n%s", said)
				}
			}
			b.Must(os.Remove(broken))
			b.Run(testbed.OK, "resume")
			b.Same(src, dst)
		})
	}
}

func TestAFarHelperIsGivenTimeForItsVolumeToBeMounted(t *testing.T) {
	for _, name := range []string{"command", "resumed command", "backing file", "backing file that is cut short"} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, raw, dst := b.SSHD("127.0.0.1"), b.Dense(2*MiB), b.Path(".img")
			b.Setenv("NBDCPY_SSH", s.Client())
			image, away := converted(b, raw, "qcow2"), b.Path(".away")
			source := []string{"--source-host", "far", "[", "qemu-nbd", "-r", "-f", "qcow2", image, "]"}
			if strings.HasPrefix(name, "backing") {
				top := b.Path(".qcow2")
				b.Tool("qemu-img", "create", "-f", "qcow2", "-b", image, "-F", "qcow2", top)
				source = []string{"-f", "qcow2", "far:" + top}
			}
			p := b.Start("run", slices.Concat([]string{"--rate=1K", "--allow-changes"}, source, []string{dst})...)
			b.Await(p, "the copy to begin", func(s testbed.Status) bool { return s.ReadBytes > 0 })
			if name == "resumed command" {
				b.Run(testbed.OK, "stop")
				b.Must(os.Rename(image, away))
				p = b.Start("resume")
			} else {
				p.Suspend()
				farEnds := s.FarEnds()
				b.Must(syscall.Kill(farEnds[0], syscall.SIGKILL))
				b.AwaitDead(farEnds)
				b.Must(os.Rename(image, away))
				p.Continue()
			}
			p.Until("the volume is waited for", func() bool { return strings.Contains(p.Stderr(), "for its volume to be mounted") })
			b.Run(testbed.OK, "throttle", "0")
			if strings.HasSuffix(name, "cut short") {
				b.Must(os.Truncate(away, MiB))
				b.Must(os.Rename(away, image))
				p.Expect(testbed.Differs).Says("cut short")
				return
			}
			b.Must(os.Rename(away, image))
			p.Expect(testbed.OK)
			b.Same(raw, dst)
		})
	}
}

func TestASnapshotWhoseParentHasChangedHasNoBadSectors(t *testing.T) {
	const byCID, byReads = "is a snapshot of a disk with the CID", "refuses reads as invalid"
	helper := func(args ...string) []string {
		return slices.Concat([]string{"[", "qemu-nbd", "-r"}, args, []string{"]"})
	}
	type chain struct{ parent, child, top string }
	stock := func(b *testbed.Bed, c chain) []string {
		return []string{b.QemuNBD(c.child, "vmdk", "-r", "--persistent").URI}
	}
	for name, c := range map[string]struct {
		source       func(*testbed.Bed, chain) []string
		own, refusal string
	}{
		"under a qcow2":       {func(_ *testbed.Bed, c chain) []string { return []string{"-f", "qcow2", c.top} }, "1M", byCID},
		"in a command":        {func(_ *testbed.Bed, c chain) []string { return helper("-f", "vmdk", c.child) }, "1M", byCID},
		"deeper in a command": {func(_ *testbed.Bed, c chain) []string { return helper("-f", "qcow2", c.top) }, "1M", byCID},
		"with another parent": {func(b *testbed.Bed, c chain) []string {
			return helper("--image-opts", "driver=vmdk,file.filename="+c.child+",backing.driver=vmdk,backing.file.filename="+b.Clone(c.parent))
		}, "1M", byCID},
		"behind a server":           {stock, "1M", byReads},
		"empty and behind a server": {stock, "0", byReads},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			build := func() (files chain, raw string) {
				files, raw = chain{b.Path(".vmdk"), b.Path(".vmdk"), b.Path(".qcow2")}, b.Dense(2*MiB)
				b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", raw, files.parent)
				b.Tool("qemu-img", "create", "-f", "vmdk", "-b", files.parent, "-F", "vmdk", files.child)
				b.Tool("qemu-img", "create", "-f", "qcow2", "-b", files.child, "-F", "vmdk", files.top)
				return files, raw
			}
			files, raw := build()
			dst := b.Path(".img")
			b.Exec(append(c.source(b, files), dst)...).Expect(testbed.OK)
			b.Same(raw, dst)

			files, _ = build()
			b.QemuIO("vmdk", files.child, "write 0 "+c.own)
			b.QemuIO("vmdk", files.parent, "write 0 64k")
			p := b.Start("run", slices.Concat([]string{"--fill-bad", "--retries=0"}, c.source(b, files), []string{b.Path(".img")})...)
			if c.refusal == byCID {
				p.Expect(testbed.Refused).Says(byCID)
			} else {
				expectFinal(b, p, byReads)
			}
		})
	}
}

func TestASnapshotWhoseParentIsOnAServerHasNoBadSectorsEither(t *testing.T) {
	b := testbed.Parallel(t)
	parent, child := b.Export(converted(b, b.Dense(2*MiB), "vmdk")).URI, b.Path(".vmdk")
	b.Tool("qemu-img", "create", "-f", "vmdk", "-b", parent, "-F", "vmdk", child)
	b.QemuIO("vmdk", child, "write 0 1M")
	b.QemuIO("vmdk", parent, "write 0 64k")
	for _, source := range [][]string{{"-f", "vmdk", child}, {"[", "qemu-nbd", "-r", "-f", "vmdk", child, "]"}} {
		p := b.Start("run", slices.Concat([]string{"--restart", "--fill-bad", "--retries=0"}, source, []string{b.Path(".img")})...)
		expectFinal(b, p, "refuses reads as invalid")
	}
}

// QEMU gives the same error for this as for a wrong parent.
func TestADamagedGrainOfAVMDKIsABadRange(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, dst := b.Dense(2*MiB), b.Path(".vmdk"), b.Path(".img")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=streamOptimized", raw, image)
	b.Poke(image, 3*MiB/2, make([]byte, 100))
	b.Run(testbed.OK, "run", "--fill-bad", "--retries=0", "-f", "vmdk", image, dst).Says("65536 unreadable bytes")
	b.SameIn(raw, dst, [2]int64{0, MiB})
}

func TestAVMDKWhoseFirstReadsFailIsRescuedToo(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, dst := b.Dense(2*MiB), b.Path(".vmdk"), b.Path(".img")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=streamOptimized", raw, image)
	b.Poke(image, 96*KiB, make([]byte, 100))
	b.Run(testbed.OK, "run", "-C1", "-R1", "--fill-bad", "-f", "vmdk", image, dst).Says("65536 unreadable bytes")
	b.SameIn(raw, dst, [2]int64{64 * KiB, 2*MiB - 64*KiB})
}

func TestAVMDKThatGrowsToItsLimitEndsTheCopy(t *testing.T) {
	b := testbed.Parallel(t)
	image := b.Path(".vmdk")
	b.Tool("qemu-img", "create", "-f", "vmdk", image, "16M")
	b.Must(os.Truncate(image, 2<<40-4*MiB))
	expectFinal(b, b.Start("run", "--retries=1", "-O", "vmdk", b.Dense(16*MiB), image), "reached 2 TiB")
}
