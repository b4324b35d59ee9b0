package uring

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	setupSubmitAll    = 1 << 7
	setupSingleIssuer = 1 << 12
	setupDeferTaskrun = 1 << 13

	featSingleMmap = 1 << 0
	featNoDrop     = 1 << 1
	featExtArg     = 1 << 8
	// Before native workers (Linux 5.12), requests could outlive their process.
	featNativeWorkers = 1 << 9
	featRequired      = featSingleMmap | featNoDrop | featExtArg | featNativeWorkers

	offRings = 0
	offSQEs  = 0x10000000
)

// params is struct io_uring_params.
type params struct {
	sqEntries, cqEntries, flags uint32
	_                           [2]uint32
	features                    uint32
	_                           [4]uint32
	sq                          struct {
		head, tail, _, _, _, _, array uint32
		_                             [3]uint32
	}
	cq struct {
		head, tail, _, _, _, cqes uint32
		_                         [4]uint32
	}
}

// New sets up a ring with room for entries SQEs. The calling goroutine must be
// locked to its thread, and is the only one that may use the ring.
func New(entries uint32) (*Ring, error) {
	r, err := setup(entries, setupSubmitAll|setupSingleIssuer|setupDeferTaskrun)
	if errors.Is(err, unix.EINVAL) { // before Linux 6.1
		r, err = setup(entries, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("io_uring is not available (%w): %s", err, likelyCause(err))
	}
	return r, nil
}

func likelyCause(err error) string {
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		setting, _ := os.ReadFile("/proc/sys/kernel/io_uring_disabled")
		if v := strings.TrimSpace(string(setting)); v != "" && v != "0" {
			return "the sysctl kernel.io_uring_disabled is " + v
		}
		return "a seccomp profile, such as Docker's default, or a security module probably forbids it"
	case errors.Is(err, unix.ENOMEM):
		return "the limit on locked memory (ulimit -l) is probably too low"
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return "too many files are open"
	}
	return "the kernel is older than 5.12 or built without it, or a sandbox hides it"
}

func setup(entries, flags uint32) (*Ring, error) {
	p := params{flags: flags}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(entries), uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, errno
	}
	r := &Ring{fd: int(fd)}
	err := r.mapQueues(&p)
	if err == nil {
		// A sandbox may allow the setup and forbid the use.
		err = r.SubmitAndWait(0)
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Ring) mapQueues(p *params) (err error) {
	if p.features&featRequired != featRequired {
		return unix.ENOSYS
	}
	const prot, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.sq.array+p.sqEntries*4, p.cq.cqes+p.cqEntries*uint32(unsafe.Sizeof(CQE{})))
	if r.ringMemory, err = unix.Mmap(r.fd, offRings, int(size), prot, flags); err != nil {
		return err
	}
	if r.sqeMemory, err = unix.Mmap(r.fd, offSQEs, int(p.sqEntries)*int(unsafe.Sizeof(SQE{})), prot, flags); err != nil {
		return err
	}
	at := func(offset uint32) unsafe.Pointer { return unsafe.Pointer(&r.ringMemory[offset]) }
	r.sqHead, r.sqTail = (*atomic.Uint32)(at(p.sq.head)), (*atomic.Uint32)(at(p.sq.tail))
	r.cqHead, r.cqTail = (*atomic.Uint32)(at(p.cq.head)), (*atomic.Uint32)(at(p.cq.tail))
	r.sqes = unsafe.Slice((*SQE)(unsafe.Pointer(&r.sqeMemory[0])), p.sqEntries)
	r.cqes = unsafe.Slice((*CQE)(at(p.cq.cqes)), p.cqEntries)
	order := unsafe.Slice((*uint32)(at(p.sq.array)), p.sqEntries)
	for i := range order {
		order[i] = uint32(i)
	}
	return nil
}
