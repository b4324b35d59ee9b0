package end

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// delegate has the far end that sudo has started answer a greeting, and then joins
// it as any later login does. So no data passes through sudo, which may record it.
func delegate(stream io.ReadWriter, greeting wire.Greeting, config Config) error {
	began := time.Now()
	greeting.Login = &wire.Login{
		User: driver.User{UID: os.Geteuid(), GID: os.Getegid()},
		Home: []byte(os.Getenv("HOME")), StateDir: []byte(config.StateDir), Connection: config.Connection,
	}
	_ = wire.WriteFrame(config.Raised, wire.Header{Type: wire.Hello}, wire.Encode(greeting)) // the read has the better reason
	terms, err := wire.Expect[wire.Terms](config.Raised, wire.Welcome)
	if err != nil {
		return refuse(stream, err)
	}
	conn, err := door{"life", terms.Life}.enter(os.Geteuid())
	if err != nil {
		return refuse(stream, fmt.Errorf("the far end that sudo has started cannot be reached: %w", driver.Reason(err)))
	}
	terms.Took = time.Since(began)
	return pass(stream, conn, terms)
}

// actFor takes over what sudo has hidden of the login.
func (s *server) actFor(login *wire.Login) {
	s.login, s.side.Creation.For, s.config.Connection = login.UID, &login.User, login.Connection
	_ = os.Setenv("HOME", string(login.Home)) // for commands; it came from an environment
	if s.homeless = os.Chdir(string(login.Home)); s.homeless != nil {
		_ = os.Chdir("/")
	}
	if s.state = borrow(string(login.StateDir), login.User); s.state != nil {
		s.config.StateDir = s.state.path
	}
}

// checkHome keeps a relative path from leading elsewhere than the login's home, which a file server may deny to root.
func (s *server) checkHome(o *wire.Opening) error {
	if s.homeless == nil || len(o.Words) == 0 || !bytes.HasPrefix(o.Words[0], []byte("./")) {
		return nil
	}
	return errors.New("root cannot enter the login's home folder: " + driver.Reason(s.homeless).Error())
}

// suggestSudo adds to a refusal that root would not get. A helper's has only its words to go by.
func suggestSudo(err error) error {
	if os.Geteuid() != 0 && (errors.Is(err, fs.ErrPermission) || strings.Contains(err.Error(), "Permission denied")) {
		return fmt.Errorf("%w; --remote-sudo opens it as root", err)
	}
	return err
}
