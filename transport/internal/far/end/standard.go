package end

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

const pipeBytes = 1 << 20

// standard is the login that started this process.
type standard struct {
	io.Reader
	io.Writer
}

// Close leaves the descriptors open, so that no disk can come to have their numbers.
func (standard) Close() error { return nil }

// Standard returns this process's standard input and output as one stream.
func Standard() io.ReadWriteCloser {
	for _, fd := range []uintptr{0, 1} {
		_, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, pipeBytes) // if it is a pipe, and as far as allowed
	}
	return standard{os.Stdin, os.Stdout}
}
