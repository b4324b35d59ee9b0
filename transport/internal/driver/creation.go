package driver

import "io/fs"

// Creation says how a destination file that is missing is to be made.
type Creation struct {
	// Mode is transport.Config.Mode.
	Mode fs.FileMode
	// For, if set, is the user on whose behalf this process runs as root. A file in a folder of theirs becomes theirs.
	For *User
}

// User is an account and its primary group.
type User struct{ UID, GID int }
