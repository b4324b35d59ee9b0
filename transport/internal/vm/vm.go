// Package vm holds what all kinds of VM have in common: their addresses, and the calls that
// they answer. Package transport gives the contracts, in vm.go, under the same names.
package vm

import (
	"context"
	"time"
)

// Machine answers calls for one job. They are values, so that a far end can be sent them.
type Machine interface {
	Do(context.Context, Call) (Answer, error)
	Close() error
}

// Settings say which VM is meant, and for whom.
type Settings struct {
	// Address is the text of an Address.
	Address string
	Job     string
	Scratch []byte `json:",omitempty"` // a path need not be UTF-8
	Timeout time.Duration
}

// Verb is a method of transport.VM.
type Verb string

// The verbs.
const (
	Describe       Verb = "describe"
	Begin          Verb = "begin"
	Find           Verb = "find"
	End            Verb = "end"
	Changed        Verb = "changed"
	Shutdown       Verb = "shutdown"
	CancelShutdown Verb = "cancel-shutdown"
	StayedOff      Verb = "stayed-off"
	Remove         Verb = "remove"
)

// Call is a verb with those arguments that it takes.
type Call struct {
	Verb Verb
	Request
	Complete bool `json:",omitempty"`
}

// Request is transport.PassRequest.
type Request struct {
	Number int64 `json:",omitempty"`
	Since  int64 `json:",omitempty"`
	Live   bool  `json:",omitempty"`
}

// Answer has the one field that its call's verb fills, if any.
type Answer struct {
	State     State            `json:",omitzero"`
	Pass      Pass             `json:",omitzero"`
	Changed   map[string]int64 `json:",omitempty"`
	StayedOff bool             `json:",omitempty"`
}

// Guest is transport.Guest.
type Guest uint8

// The states of a guest.
const (
	Running Guest = iota + 1
	Paused
	Off
)

// State is transport.VMState.
type State struct {
	Guest    Guest
	Life     string
	Disks    []Disk
	Warnings []string
}

// Disk is transport.VMDisk.
type Disk struct {
	Name            string
	Size            int64
	File, Untracked string
}

// Pass is transport.VMPass.
type Pass struct {
	Request
	Off bool
	// Socket is the path at which the exports are served, on the VM's host.
	Socket string
	Disks  []Export
}

// Export is transport.PassDisk.
type Export struct {
	Name            string
	Size            int64
	Export          string
	Bitmap, Unknown string
}
