package copying

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestARefusedRunExplainsItselfAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	type words = []string
	alias := func(b *testbed.Bed, link func(string, string) error, path string) string {
		name := b.Path(".alias")
		b.Must(link(path, name))
		return name
	}
	for name, c := range map[string]struct {
		code int
		says string
		args func(b *testbed.Bed, src, dst string) words
	}{
		"no destination": {testbed.Refused, "destination|DST", func(_ *testbed.Bed, src, _ string) words { return words{src} }},
		"unknown flag":   {testbed.Refused, "--bogus", func(_ *testbed.Bed, src, dst string) words { return words{"--bogus", src, dst} }},
		"bad size":       {testbed.Refused, "rate", func(_ *testbed.Bed, src, dst string) words { return words{"--rate=fast", src, dst} }},
		"bad URI":        {testbed.Refused, "socket", func(_ *testbed.Bed, _, dst string) words { return words{"nbd+unix:///", dst} }},
		"folder as source": {testbed.Refused, "folder|directory", func(b *testbed.Bed, _, dst string) words {
			return words{b.Dir, dst}
		}},
		"small export": {testbed.Refused, "destination.*(small|bytes)", func(b *testbed.Bed, src, dst string) words {
			return words{src, b.Export(dst, "--filter=truncate", "truncate=1048575").URI}
		}},
		"small device": {testbed.Refused, "destination.*(small|bytes)", func(b *testbed.Bed, src, dst string) words {
			return words{src, b.Loop(dst, "--sizelimit=512K")}
		}},
		"read-only export": {testbed.Refused, "read-only", func(b *testbed.Bed, src, dst string) words {
			return words{src, b.Source(dst).URI}
		}},
		"read-only device": {testbed.Refused, "read-only", func(b *testbed.Bed, src, dst string) words {
			return words{src, b.Loop(dst, "--read-only")}
		}},
		"mounted device": {testbed.Refused, "mounted|in use", func(b *testbed.Bed, src, _ string) words {
			device := b.Loop(b.Blank(8 * MiB))
			b.AsRoot("mkfs.ext4", "-q", device)
			b.Mount(device)
			return words{src, device}
		}},
		"onto itself": {testbed.Refused, "same|itself", func(_ *testbed.Bed, src, _ string) words { return words{src, src} }},
		"onto itself by a symbolic link": {testbed.Refused, "same|itself", func(b *testbed.Bed, src, _ string) words {
			return words{src, alias(b, os.Symlink, src)}
		}},
		"onto itself by a hard link": {testbed.Refused, "same|itself", func(b *testbed.Bed, src, _ string) words {
			return words{alias(b, os.Link, src), src}
		}},
		"onto itself by a loop device": {testbed.Refused, "same|itself", func(b *testbed.Bed, src, _ string) words {
			return words{src, b.Loop(src)}
		}},
		"export onto itself": {testbed.Refused, "same|itself", func(b *testbed.Bed, src, _ string) words {
			s := b.Export(src)
			return words{s.URI, "nbd:unix:" + alias(b, os.Symlink, s.Socket)}
		}},
		"absent source": {testbed.Unreachable, "source", func(b *testbed.Bed, _, dst string) words {
			return words{testbed.UnixURI(b.Path(".sock")), dst}
		}},
		"absent destination": {testbed.Unreachable, "destination", func(b *testbed.Bed, src, _ string) words {
			return words{src, testbed.UnixURI(b.Path(".sock"))}
		}},
		"unknown export": {testbed.Unreachable, "the-real-one", func(b *testbed.Bed, src, dst string) words {
			return words{b.QemuNBD(src, "raw", "-t", "-r", "-x", "the-real-one").URI, dst}
		}},
		"TLS is not downgraded": {testbed.Unreachable, "TLS", func(b *testbed.Bed, src, dst string) words {
			return words{"nbds+unix:///?socket=" + b.Source(src).Socket, dst}
		}},
		"not NBD": {testbed.Unreachable, "NBD", func(b *testbed.Bed, src, dst string) words {
			return words{scripted.Start(b, src, scripted.Config{Greeting: []byte("HTTP/1.1 400 Bad Request\r\n\r\n")}).URI, dst}
		}},
		"silent server": {testbed.Unreachable, "source", func(b *testbed.Bed, src, dst string) words {
			return words{"--timeout=1s", scripted.Start(b, src, scripted.Config{Greeting: scripted.Hello()}).URI, dst}
		}},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(MiB), b.Dense(MiB+512)
			unchanged := b.Watch(src, dst)
			b.Run(c.code, "run", c.args(b, src, dst)...).Says(c.says)
			unchanged()
			if testbed.Exists(b.Journal) {
				b.Errorf("a journal was left")
			}
			b.Exec("status").Expect(testbed.NoJob)
		})
	}
}

func TestAMissingSourceCreatesNoDestination(t *testing.T) {
	b := testbed.Parallel(t)
	dst := b.Path(".img")
	p := b.Start("run", "absent.img", dst)
	if code := p.Wait(); code != testbed.Refused && code != testbed.Unreachable || testbed.Exists(dst) {
		t.Errorf("exit code %d; the destination exists: %v", code, testbed.Exists(dst))
	}
	p.Says("absent.img")
}
