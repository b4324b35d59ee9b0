package export

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/socket"
	"nbdcpy/nbd"
)

const elsewhere = "give --listen a path that is open to that user, as in --listen 'nbd+unix:///?socket=/run/vm.sock'"

// HasOwner reports whether an address is a file, which TCP and an abstract socket are not.
func HasOwner(address nbd.URI) bool { return filepath.IsAbs(address.Socket) }

// Check makes those of Bind's refusals of the Owner that need no socket, and so no folder.
func (c *Config) Check() error {
	if c.Owner == "" {
		return nil
	}
	_, err := c.owner()
	return c.refusal(err)
}

func (c *Config) refusal(err error) error {
	if err == nil {
		return nil
	}
	return exit.Refuse("cannot listen on %s: %w", c.Address, err)
}

func (c *Config) owner() (*socket.Owner, error) {
	if !HasOwner(c.Address) {
		return nil, errors.New("only a Unix socket with a path has an owner: leave out --listen-owner")
	}
	owner, err := socket.ParseOwner(c.Owner)
	if err != nil {
		return nil, fmt.Errorf("--listen-owner: %w", err)
	}
	if barrier := owner.Barrier(c.Address.Socket); barrier != "" && c.InJournal {
		return nil, fmt.Errorf("%q cannot enter %q, and the journal should stay private: %s", owner, barrier, elsewhere)
	}
	return owner, nil
}

// listenForOwner only warns of any other folder that is in the way, since that can be mended while the export runs.
func (c *Config) listenForOwner() (net.Listener, error) {
	owner, err := c.owner()
	if err != nil {
		return nil, err
	}
	l, err := owner.Listen(c.Address.Socket)
	if barrier := owner.Barrier(c.Address.Socket); err == nil && barrier != "" {
		c.Warn("%q seems unable to enter %q, and so to reach the socket: %s", owner, barrier, elsewhere)
	}
	return l, err
}
