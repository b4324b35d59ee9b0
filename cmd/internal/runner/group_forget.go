package runner

import (
	"context"
	"errors"
	"fmt"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// ForgetGroup deletes a group's journals. It first takes out of the VM what the group has made there, or warns that it cannot.
func ForgetGroup(dir string, warn func(message string)) error {
	group, err := recovery.OpenGroup(recovery.Options{Dir: dir, Unshared: umask})
	if errors.Is(err, journal.ErrBusy) {
		return exit.Advise(err, "Stop it first: "+text.Command("stop", "--journal", dir))
	} else if err != nil {
		return err
	}
	if err := releaseVM(group); err != nil {
		warn(fmt.Sprintf("the VM keeps whatever the job has left in it, for as long as its QEMU runs: %v", err))
	}
	return group.Remove()
}

func releaseVM(group *recovery.Group) error {
	record, err := group.Record()
	if err != nil {
		return err
	}
	var settings recovery.GroupSettings
	if settings.Transport.Remote, err = options.RemoteIn(record.Options); err != nil {
		return err
	}
	settings.Scratch = record.Options[options.ScratchKey]
	return group.Release(context.Background(), settings)
}
