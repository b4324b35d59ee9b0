package passes

import (
	"regexp"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// follow gives a shell the command that a process has printed after some words.
func follow(b *testbed.Bed, p *testbed.Process, words string) *testbed.Process {
	b.Helper()
	match := regexp.MustCompile("(?m)^" + words + ": (.*)$").FindStringSubmatch(p.Stderr())
	if match == nil {
		b.Fatalf("there is no command after %q in:\n%s", words, p.Output())
	}
	return b.Shell(match[1])
}

// copyWithAwkwardNames makes a finished job whose advice needs quoting.
func copyWithAwkwardNames(b *testbed.Bed) (src, dst string) {
	src, dst, b.Journal = b.Dense(2*MiB), b.Path(".img"), b.Path(" it's $HOME\t.job")
	b.Run(testbed.OK, "run", "--offload=never", src, dst)
	return src, dst
}

func TestTheAdviceOfVerifyMendsWhatItFound(t *testing.T) {
	t.Parallel()
	for name, find := range map[string]func(b *testbed.Bed, src, dst string) (found *testbed.Process, want string){
		"damage": func(b *testbed.Bed, src, dst string) (*testbed.Process, string) {
			b.Spoil(dst, MiB+9)
			return b.Run(testbed.Differs, "verify"), src
		},
		"a changed source": func(b *testbed.Bed, src, _ string) (*testbed.Process, string) {
			b.Spoil(src, 9)
			return b.Run(testbed.Differs, "verify", "--compare"), src
		},
		"both": func(b *testbed.Bed, src, dst string) (*testbed.Process, string) {
			b.Spoil(src, 9)
			b.Spoil(dst, MiB+9)
			return b.Run(testbed.Differs, "verify", "--compare"), src
		},
		"another source": func(b *testbed.Bed, src, _ string) (*testbed.Process, string) {
			newer := b.Path(" it's\t.img")
			b.Tool("cp", src, newer)
			b.Spoil(newer, 9)
			return b.Run(testbed.Differs, "verify", "--source", "[ nbdkit -r file \""+newer+"\" ]").Says("make sure that this is the same disk"), newer
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := copyWithAwkwardNames(b)
			found, want := find(b, src, dst)
			follow(b, found.Says("Do not run it if the destination has since been put to use"), "To go on").Expect(testbed.OK)
			b.Same(want, dst)
			b.Run(testbed.OK, "status", "--wait")
		})
	}
}

func TestTheAdviceAfterVerifyingAnotherDiskWritesToNeither(t *testing.T) {
	b := testbed.Parallel(t)
	_, dst := copyWithAwkwardNames(b)
	other := b.Dense(2 * MiB)
	defer b.Watch(dst, other)()
	follow(b, b.Run(testbed.Differs, "verify", "--destination", other), "To check that one").Expect(testbed.OK)
	b.Run(testbed.OK, "status", "--wait")
}
