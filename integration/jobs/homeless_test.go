package jobs

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestWithoutAStateFolderAJobIsKeptInAPrivateTemporaryOne(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = ""
	b.Setenv("XDG_STATE_HOME", "")
	b.Setenv("HOME", b.File(".file", "")) // not even root can make a folder there
	// The usual name leads to a folder that others can enter, so it is not used.
	taken := filepath.Join(b.Dir, fmt.Sprint("nbdcpy-", os.Geteuid()))
	b.Must(os.Mkdir(taken, 0o700))
	b.Must(os.Chmod(taken, 0o777))

	src, dst := b.Dense(2*MiB), b.Path(".img")
	p := b.Start("run", "-p", "--rate=1K", src, dst)
	p.Until("the job has begun", func() bool { return testbed.Exists(dst) })
	b.Run(testbed.OK, "stop")
	p.Expect(testbed.Unfinished).Says("warning: cannot write to .* journal is kept in the temporary folder")
	b.Run(testbed.OK, "resume", "--rate=0")
	b.Same(src, dst)

	b.Must(os.Remove(taken)) // it is still empty
	if left, _ := filepath.Glob(taken + "-*/journals/*"); len(left) > 0 {
		b.Errorf("left behind: %v", left)
	}
}
