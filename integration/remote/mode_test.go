package remote

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func expectMode(b *testbed.Bed, path string, want fs.FileMode) {
	b.Helper()
	info, err := os.Stat(path)
	if b.Must(err); info.Mode() != want {
		b.Errorf("%s has mode %v, want %v", path, info.Mode(), want)
	}
}

// eachNewDisk runs a test for the kinds of destination that nbdcpy creates, with one that is missing.
func eachNewDisk(t *testing.T, test func(s *testbed.Site, src, dst *testbed.Disk)) {
	t.Parallel()
	for _, kind := range []testbed.DiskKind{testbed.LocalFile, testbed.LocalImage, testbed.FarFile, testbed.FarImage} {
		testbed.Case(t, kind.Name, func(b *testbed.Bed) {
			b.Prefix = []string{"sh", "-c", `umask 022; exec "$@"`, "sh"}
			s := testbed.NewSite(b)
			src, dst := s.Disk(kind, b.Noise(64*KiB)), s.Disk(kind, make([]byte, 64*KiB))
			b.Must(os.Remove(dst.Path))
			test(s, src, dst)
		})
	}
}

func TestANewFileGetsItsModeWhateverTheUmaskAndAnOldOneKeepsIts(t *testing.T) {
	eachNewDisk(t, func(s *testbed.Site, src, dst *testbed.Disk) {
		s.Run(testbed.OK, "run", testbed.Between(src, dst, "--mode", "660")...)
		expectMode(s.Bed, dst.Path, 0o660)
		s.Run(testbed.OK, "sync", "--mode", "0660")
		s.Run(testbed.Refused, "sync", "--mode", "600").Says("--mode is for a new job")
		s.Run(testbed.OK, "run", testbed.Between(src, dst, "--restart", "--mode", "600")...).Says("--mode has no effect.*keeps its mode 0660")
		expectMode(s.Bed, dst.Path, 0o660)
	})
}

func TestAPrivateSourceThatAllCouldReadGetsAWarning(t *testing.T) {
	eachNewDisk(t, func(s *testbed.Site, src, dst *testbed.Disk) {
		for _, c := range []struct {
			source fs.FileMode
			flags  string
			warns  bool
		}{{0o600, "--dry-run", true}, {0o640, "--dry-run", false}, {0o600, "--mode 644", false}, {0o600, "--restart", true}} {
			s.Must(os.Chmod(src.Path, c.source))
			p := s.Run(testbed.OK, "run", testbed.Between(src, dst, strings.Fields(c.flags)...)...)
			if strings.Contains(p.Output(), "only its owner can read the source") != c.warns {
				s.Errorf("from mode %v with %s: %s", c.source, c.flags, p.Output())
			}
		}
	})
}

func TestAModeThatCannotBeHadIsNotPassedOver(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(KiB), b.Path(".img")
	for _, mode := range []string{"u=rw", "688", "4755", "400", "0", "-600"} {
		b.Run(testbed.Refused, "run", "--mode="+mode, src, dst).Says("--mode")
	}
	b.Exec("verify", "--mode", "600", src, src).Expect(testbed.Refused).Says("leave out --mode")
	b.Run(testbed.OK, "run", "--mode", "600", src, "null:").Says("--mode has no effect: no destination file is created")
}

func TestAFilesystemThatWidensTheModeGetsNoData(t *testing.T) {
	b := testbed.Parallel(t)
	folder := b.Path(".d")
	b.Must(os.Mkdir(folder, 0o700))
	dst := b.SSHFS(folder, "-o", "umask=022") + "/vm.img"
	for _, format := range []string{"raw", "qcow2"} {
		b.Run(testbed.Refused, "run", "--mode", "600", "-O", format, b.Dense(KiB), dst).Says("mode 0755, and not 0600")
		if left, _ := os.ReadDir(folder); len(left) > 0 {
			t.Errorf("%v is left", left)
		}
	}
}
