package qemu

import (
	"fmt"
	"os"
	"regexp"
	"slices"

	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// status is QAPI's RunState.
type status string

func (s *session) status() (status, error) {
	var answer struct{ Status status }
	err := s.Ask("query-status", nil, &answer)
	return answer.Status, err
}

func (s status) guest() vm.Guest {
	switch s {
	case "running":
		return vm.Running
	case "shutdown":
		return vm.Off
	}
	return vm.Paused
}

// isMoving reports whether the disks may be another QEMU's. An export would take them back.
func (s status) isMoving() bool {
	return slices.Contains([]status{"inmigrate", "finish-migrate", "postmigrate"}, s)
}

func (s *session) shutdown() error {
	if err := s.stayAfterPowerOff(); err != nil {
		return err
	}
	// A paused guest would find the button pressed whenever it went on.
	if status, err := s.status(); err != nil || status.guest() != vm.Running {
		return err
	}
	return s.Run("system_powerdown", nil)
}

// stayPattern matches the command line of a QEMU that stays by its owner's wish. QMP cannot be asked that.
var stayPattern = regexp.MustCompile("\x00--?no-shutdown\x00|\x00--?action\x00([^\x00]*,)?shutdown=pause")

func (s *session) stayAfterPowerOff() error {
	noted, err := s.hasNote(s.names.shutdown())
	if command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", s.PID)); err == nil && !noted && !stayPattern.Match(command) {
		err = s.addNote(s.names.shutdown(), "poweroff")
	}
	if err != nil {
		return err
	}
	return s.Run("set-action", qmp.Args{"shutdown": "pause"})
}

func (s *session) cancelShutdown() error {
	if noted, err := s.hasNote(s.names.shutdown()); err != nil || !noted {
		return err
	}
	if err := s.Run("set-action", qmp.Args{"shutdown": "poweroff"}); err != nil {
		return err
	}
	return s.removeNote(s.names.shutdown())
}

func (s *session) stayedOff(number int64) (bool, error) {
	// The status comes first: whatever the guest has written until then is in the bitmaps.
	status, err := s.status()
	if err != nil {
		return false, err
	}
	pass, v, err := s.find(number)
	if err != nil {
		return false, err
	}
	stayed := pass.Off && status.guest() == vm.Off && !s.Resumed && len(v.chosen) == len(pass.Disks)
	for _, d := range v.chosen {
		b, flaw := s.recorded(d, number)
		stayed = stayed && flaw == "" && b.Count == 0
	}
	return stayed, nil
}
