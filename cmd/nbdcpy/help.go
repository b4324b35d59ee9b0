package main

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/manual"
)

const description = "Copy disks between NBD servers, files and devices, and go on after any crash or broken link."

const quickStart = `  nbdcpy SRC DST           copy a disk
  nbdcpy SRC HOST:/PATH    copy it to another host, through ssh
  nbdcpy status            see how far a copy is
  nbdcpy resume            go on after an interruption
  nbdcpy demo              watch a copy outlive a kill and a cut link
  nbdcpy --help            list all commands, with examples`

// topics follow the commands in the help and in the manual. A line that starts
// with a tab is shown as it is.
func topics() []manual.Topic {
	var codes strings.Builder
	for _, meaning := range exit.Meanings {
		fmt.Fprintf(&codes, "\t%-4d %s\n", meaning.Code, meaning.Text)
	}
	return []manual.Topic{
		{Title: "Endpoints", Text: `	nbd://HOST[:PORT]/EXPORT         over TCP; nbds:// for TLS
	nbd+unix:///EXPORT?socket=PATH   over a Unix socket; nbds+unix:// for TLS
	PATH                             a file or a block device
	[USER@]HOST:/PATH                the same on another host, through ssh
	nbd+ssh://HOST/EXPORT            a server on another host, through ssh
	[ CMD ARGS ]                     a server to start, such as qemu-nbd
	-                                standard input or output
	null:                            a destination that discards`},
		{Title: "Examples", Text: `	nbdcpy nbd://old/vm nbd://new/vm
	nbdcpy /dev/vg0/vm root@new:/dev/vg0/vm
	nbdcpy run --journal vm.job -- [ qemu-nbd -r -f qcow2 vm.qcow2 ] vm.img
	nbdcpy status --watch
	nbdcpy resume
	nbdcpy verify --journal vm.job`},
		{Title: "Values", Text: `	SIZE, RATE   bytes; K, M, G, T and KiB... count in 1024s, KB... in 1000s
	TIME         500ms, 30s, 10m, 48h; a bare number is seconds`},
		{Title: "Exit codes", Text: strings.TrimSuffix(codes.String(), "\n")},
	}
}

// printHelp adds the topics to the first page, and the exit codes to every page.
func printHelp(options kong.HelpOptions, parsed *kong.Context) error {
	if err := kong.DefaultHelpPrinter(options, parsed); err != nil {
		return err
	}
	shown := topics()
	if parsed.Selected() != nil {
		shown = shown[len(shown)-1:]
	}
	for _, topic := range shown {
		if _, err := fmt.Fprintf(parsed.Stdout, "\n%s:\n%s\n", topic.Title, strings.ReplaceAll(topic.Text, "\t", "  ")); err != nil {
			return err
		}
	}
	return nil
}
