package uring

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Opcodes of <linux/io_uring.h>. Linux 5.6 has them all.
const (
	opFsync     = 3
	opSendmsg   = 9
	opRecvmsg   = 10
	opFallocate = 17
	opRead      = 22
	opWrite     = 23

	fsyncDatasync = 1
)

// SQE is struct io_uring_sqe. It hides addresses from the garbage collector:
// memory given to a Prep method must be outside any goroutine's stack, and the
// caller keeps it reachable until the CQE arrives.
type SQE struct {
	opcode   uint8
	_        [3]byte
	fd       int32
	off      uint64
	addr     uint64
	len      uint32
	opFlags  uint32
	userData uint64
	_        [24]byte
}

// SetData chooses the value that the CQE will carry.
func (s *SQE) SetData(data uint64) { s.userData = data }

func (s *SQE) prep(opcode uint8, fd int, addr uintptr, length uint32, offset int64) {
	s.opcode, s.fd, s.addr, s.len, s.off = opcode, int32(fd), uint64(addr), length, uint64(offset)
}

// PrepRead prepares pread(2).
func (s *SQE) PrepRead(fd int, buf []byte, offset int64) {
	s.prep(opRead, fd, uintptr(unsafe.Pointer(unsafe.SliceData(buf))), uint32(len(buf)), offset)
}

// PrepWrite prepares pwrite(2).
func (s *SQE) PrepWrite(fd int, buf []byte, offset int64) {
	s.prep(opWrite, fd, uintptr(unsafe.Pointer(unsafe.SliceData(buf))), uint32(len(buf)), offset)
}

// PrepSendmsg prepares sendmsg(2).
func (s *SQE) PrepSendmsg(fd int, msg *unix.Msghdr, flags uint32) {
	s.prep(opSendmsg, fd, uintptr(unsafe.Pointer(msg)), 1, 0)
	s.opFlags = flags
}

// PrepRecvmsg prepares recvmsg(2).
func (s *SQE) PrepRecvmsg(fd int, msg *unix.Msghdr, flags uint32) {
	s.prep(opRecvmsg, fd, uintptr(unsafe.Pointer(msg)), 1, 0)
	s.opFlags = flags
}

// PrepFdatasync prepares fdatasync(2).
func (s *SQE) PrepFdatasync(fd int) {
	s.prep(opFsync, fd, 0, 0, 0)
	s.opFlags = fsyncDatasync
}

// PrepFallocate prepares fallocate(2), whose length travels in the address
// field and whose mode in the length field.
func (s *SQE) PrepFallocate(fd int, mode uint32, offset, length int64) {
	s.prep(opFallocate, fd, 0, mode, offset)
	s.addr = uint64(length)
}

// CQE is struct io_uring_cqe.
type CQE struct {
	Data uint64
	res  int32
	_    uint32
}

// Result gives the outcome as the equivalent system call would.
func (c CQE) Result() (int, error) {
	if c.res < 0 {
		return 0, syscall.Errno(-c.res)
	}
	return int(c.res), nil
}
