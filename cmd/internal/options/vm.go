package options

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/transport"
)

// VM has the flags for a source that is a virtual machine.
type VM struct {
	Final       bool       `help:"Make passes until little is left, ask the guest to shut down, and copy the rest."`
	MaxDowntime period     `remember:"" placeholder:"TIME" default:"30s" help:"With --final: ask only once the last pass is expected to take no longer (default ${default})."`
	Scratch     scratchDir `remember:"" placeholder:"DIR" help:"Where the VM's host keeps what the guest overwrites during a pass (default: beside each disk)."`
}

// ScratchKey is the key of --scratch among a group's options.
const ScratchKey = "scratch"

// scratchDir is absolute, since QEMU opens it, perhaps on another host.
type scratchDir string

func (d *scratchDir) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*string)(d), func(dir string) (string, error) {
		if !path.IsAbs(dir) {
			return "", errors.New("give the whole path of a folder on the VM's host")
		}
		return dir, nil
	})
}

// diskWord stands for each disk's name in the destination of a VM.
const diskWord = "{disk}"

// Destinations returns the destination of each of a VM's disks.
func (n *NewJob) Destinations(disks []transport.VMDisk) (ends []transport.Endpoint, err error) {
	if len(disks) > 1 && !slices.ContainsFunc(n.Destination.typed, func(word string) bool { return strings.Contains(word, diskWord) }) {
		var lines []string
		for _, disk := range disks {
			lines = append(lines, fmt.Sprintf("  %s: %s, %s", disk.Name, units.Bytes(disk.Size), disk.File))
		}
		return nil, exit.Advise(exit.Refuse("the VM has %d disks, and the destination names one", len(disks)),
			append(lines, "Put "+diskWord+" in the destination to stand for each name, or choose one with ?disk=NAME after the source.")...)
	}
	for _, disk := range disks {
		end, err := n.destinationOf(disk.Name)
		if err != nil {
			return nil, exit.Refuse("the destination of %s: %w", disk.Name, err)
		}
		ends = append(ends, end)
	}
	return ends, nil
}

func (n *NewJob) destinationOf(disk string) (end transport.Endpoint, err error) {
	words := slices.Clone(n.Destination.typed)
	for i := range words {
		words[i] = strings.ReplaceAll(words[i], diskWord, disk)
	}
	if n.DestinationHost != "" {
		end, err = transport.ParseEndpointOn(n.DestinationHost, words)
	} else {
		end, err = transport.ParseEndpoint(words)
	}
	if err != nil || n.DestinationFormat == "" {
		return end, err
	}
	return end.WithFormat(n.DestinationFormat)
}

// RemoteIn returns how a job reaches other hosts, for a command that has no flags for that.
func RemoteIn(remembered map[string]string) (transport.Remote, error) {
	var flags Remote
	parsed, err := kong.Must(&flags, RawStrings()).Parse(nil)
	if err == nil {
		_, err = NewMemory(parsed).Merge(remembered)
	}
	return flags.Settings(), err
}
