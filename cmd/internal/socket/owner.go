package socket

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"time"
)

// unchanged is chown's word for an id that is left as it is.
const unchanged = -1

// lookupWithin bounds the wait for a directory service.
const lookupWithin = 10 * time.Second

// Owner is who may use a socket: a user, a group, or both.
type Owner struct {
	text     string
	uid, gid int
}

// ParseOwner takes USER, USER:GROUP or :GROUP. As for chown, each is a name, or else a number.
func ParseOwner(text string) (*Owner, error) {
	o := &Owner{text: text, uid: unchanged, gid: unchanged}
	name, group, both := strings.Cut(text, ":")
	if text == "" || both && group == "" {
		return nil, errors.New("write USER, USER:GROUP or :GROUP")
	}
	var err error
	if name != "" {
		o.uid, err = users.id(name)
	}
	if both && err == nil {
		o.gid, err = groups.id(group)
	}
	return o, err
}

func (o *Owner) String() string { return o.text }

func (o *Owner) mode() uint32 {
	if o.gid == unchanged {
		return 0o600
	}
	return 0o660
}

// database is a list of users or groups.
type database struct {
	noun, name string
	// local looks in its file under /etc, which is all that a static program can do by itself.
	local func(name string) (id string)
}

var (
	users = database{"user", "passwd", func(name string) string {
		if u, err := user.Lookup(name); err == nil {
			return u.Uid
		}
		return ""
	}}
	groups = database{"group", "group", func(name string) string {
		if g, err := user.LookupGroup(name); err == nil {
			return g.Gid
		}
		return ""
	}}
)

func (d database) id(name string) (int, error) {
	number := d.local(name)
	if number == "" && strings.Trim(name, "0123456789+- ") == "" { // getent would take a sign, too
		number = name
	} else if number == "" {
		number = d.ask(name)
	}
	id, err := strconv.ParseUint(number, 10, 32)
	if err != nil || id == math.MaxUint32 {
		return 0, fmt.Errorf("this host has no %s %q", d.noun, name)
	}
	return int(id), nil
}

// ask has getent look in the host's other sources, such as LDAP and systemd's users.
func (d database) ask(name string) (id string) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupWithin)
	defer cancel()
	entry, err := exec.CommandContext(ctx, "getent", d.name, "--", name).Output()
	if fields := strings.Split(string(entry), ":"); err == nil && len(fields) > 2 {
		return fields[2]
	}
	return ""
}
