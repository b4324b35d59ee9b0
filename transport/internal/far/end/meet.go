package end

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
)

const (
	// takeoverTimeout is how long an earlier far end has to close its endpoint.
	takeoverTimeout = 15 * time.Second
	retryPause      = 20 * time.Millisecond
)

// meet takes the job's claims over from any earlier far end, and opens the socket
// through which later logins reach this one.
func (s *server) meet(claims []string, life string) error {
	var doors []door
	for _, claim := range claims {
		doors = append(doors, door{"job", claim}, door{releasedKind, claim})
	}
	for _, d := range doors {
		l, err := takeOver(d, s.login)
		if errors.Is(err, errForeign) {
			continue // the endpoint's own lock still keeps two far ends apart
		} else if err != nil {
			return err
		}
		// To enter is to ask this far end to leave. It hangs up once it has.
		s.keep(d, l, func(conn *net.UnixConn) {
			s.post(func() { s.leave(driver.Drop, 0) })
			<-s.gone
			_ = conn.Close()
		})
	}
	d := door{"life", life}
	l, err := net.ListenUnix("unix", d.address())
	if err != nil {
		return fmt.Errorf("the far end cannot make its socket: %w", driver.Reason(err))
	}
	s.keep(d, l, func(conn *net.UnixConn) { s.join(conn) })
	return nil
}

// takeOver returns once whoever held the name has closed its endpoint, so that
// none of its writes can land later.
func takeOver(d door, login int) (*net.UnixListener, error) {
	for deadline := time.Now().Add(takeoverTimeout); time.Now().Before(deadline); time.Sleep(retryPause) {
		l, err := net.ListenUnix("unix", d.address())
		if !errors.Is(err, syscall.EADDRINUSE) {
			return l, err
		}
		conn, err := d.enter(login)
		if errors.Is(err, errForeign) {
			return nil, err
		} else if err == nil {
			_ = conn.SetDeadline(deadline)
			_, _ = conn.Read(make([]byte, 1))
			trusted := isTrusted(conn, login)
			if _ = conn.Close(); !trusted && !time.Now().Before(deadline) {
				return nil, errForeign // a stranger does not get to stop the job
			}
		}
	}
	return nil, fmt.Errorf("this job's last far end has not let go of the disk within %v", takeoverTimeout)
}
