package subprocess

import (
	"bytes"
	"fmt"
	"os/exec"
	"runtime"
	"syscall"

	"nbdcpy/transport/internal/driver"
)

// Run runs a helper that is no server to its end or the generation's, and returns
// its standard output.
func Run(g *driver.Generation, c Command) ([]byte, error) {
	program, err := Find(c.Argv[0], c.Dir)
	if err != nil {
		return nil, err
	}
	var output bytes.Buffer
	said := tail{secrets: c.secrets()}
	cmd := exec.CommandContext(g.Ctx, program, c.Argv[1:]...)
	cmd.Args, cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = c.Argv, c.Dir, &output, &said, lastWordsGrace
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // for Pdeathsig
	defer runtime.UnlockOSThread()
	g.Loop.Spawns.Count(func() {
		if err = cmd.Start(); err != nil {
			err = cannotStart(c.Argv[0], err)
		}
	})
	if err == nil {
		if err = cmd.Wait(); err != nil {
			err = driver.Mark(fmt.Errorf("%s failed (%v); it said: %s", c.Argv[0], err, said.String()), driver.ErrRejected)
		}
	}
	return output.Bytes(), err
}
