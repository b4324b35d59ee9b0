package qemu

import (
	"slices"

	"nbdcpy/transport/internal/driver"
)

type version = [3]int

var (
	oldest            = version{6, 0, 0} // has set-action
	oldestForInstant  = version{7, 1, 0} // has on-cbw-error
	oldestForIOThread = version{9, 0, 0} // has "nbd/server: only traverse NBDExport->clients from main loop thread"
)

// need refuses a QEMU that is older than least. What ends the sentence.
func need(have, least version, what string) error {
	if slices.Compare(have[:], least[:]) >= 0 {
		return nil
	}
	return driver.Markf(driver.ErrUnusable, "this is QEMU %d.%d.%d, and nbdcpy needs %d.%d or later %s", have[0], have[1], have[2], least[0], least[1], what)
}

// admitThreads refuses a QEMU that may abort when a client leaves the export of a disk in an I/O thread, as
// 7.2.22 does. A disk can move into any of them at any time, and QMP does not show where it is.
func (s *session) admitThreads() error {
	var threads []struct{}
	if err := s.Ask("query-iothreads", nil, &threads); err != nil || len(threads) == 0 {
		return err
	}
	return need(s.Version, oldestForIOThread, "for a VM with an iothread, which older ones can crash while its disks are read")
}
