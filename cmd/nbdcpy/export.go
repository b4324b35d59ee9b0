package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/export"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// exportTimeout is the silence that an export allows its disk while connecting.
const exportTimeout = 30 * time.Second

type exportCommand struct {
	Disk options.Endpoint `arg:"" name:"disk" complete:"file" help:"A file, a block device, HOST:/PATH, an NBD URI or [ CMD ARGS ]."`

	SourceFormat   string          `short:"f" placeholder:"FORMAT" help:"Serve the disk inside a qcow2, vmdk, vhd, vhdx, vdi, ova, xz, gzip or zstd file, or the like of qcow2.xz (default raw)."`
	Listen         options.Address `placeholder:"URI" help:"Where to listen (default: export.sock in the present folder)."`
	ListenOwner    string          `placeholder:"USER[:GROUP]" help:"Who may use the Unix socket, by name or number (default: you alone)."`
	Writable       bool            `help:"Let clients write. Without this the export is read-only."`
	Insecure       bool            `help:"Allow a TCP address beyond loopback, or an abstract socket, without client certificates."`
	Quiet          bool            `short:"q" help:"Print errors only."`
	options.Remote `embed:"" group:"Other hosts"`
}

func (*exportCommand) Help() string {
	return `Serves DISK to any NBD client, with no job and no journal. It runs until it gets SIGINT or SIGTERM, then flushes and exits 0. If the disk is lost, it exits 1.

Examples:

	nbdcpy export vm.img
	nbdcpy export --writable --listen nbd://127.0.0.1:10809 root@old:/dev/vg0/vm`
}

func (c *exportCommand) Run(parsed *kong.Context) error {
	config := report.Standard()
	config.Quiet = c.Quiet
	out := report.New(config)
	for _, warning := range options.NewMemory(parsed).NeedlessForHosts(c.Disk.Endpoint) {
		out.Warn("%s", warning)
	}
	err := c.serve(out)
	if errors.Is(err, transport.ErrUnusable) {
		err = exit.Refuse("%v", err)
	}
	if err != nil {
		out.Finish(report.Outcome{Err: err})
	}
	out.Close()
	return exit.Relay(exit.Code(err))
}

var errLost = errors.New("the export has ended")

func (c *exportCommand) serve(out *report.Reporter) (err error) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // by nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process

	if err := c.Disk.SetFormat(c.SourceFormat); err != nil {
		return exit.Refuse("--source-format: %w", err)
	}
	if doubt := c.Disk.Doubt(); doubt != "" {
		out.Warn("%s", doubt)
	}
	if c.Disk.IsStream() || c.Disk.IsNull() {
		return errNotADisk
	}
	address := c.Listen.URI
	if address == (nbd.URI{}) {
		if address, err = (nbd.URI{Socket: journal.ExportSocket}).Absolute(); err != nil {
			return exit.Refuse("%w; give --listen", err)
		}
	}
	listener, err := export.Bind(export.Config{Address: address, Owner: c.ListenOwner, ReadOnly: !c.Writable, Insecure: c.Insecure, Warn: out.Warn})
	if err != nil {
		return err
	}
	defer listener.Close()

	config := transport.Config{ReadOnlyDestination: !c.Writable, ConnectTimeout: exportTimeout, Remote: c.Settings()}
	config.Endpoints[transport.Destination], config.Remote.Notice = c.Disk.Endpoint, func(line string) { out.Info("%s", line) }
	err = export.Serve(config, ctx.Done(), func(disk *export.Disk, lost <-chan struct{}) error {
		if err := c.vet(disk, out); err != nil {
			return err
		}
		listener.OpenBackend(disk, disk.Info.Size, c.Writable && !disk.Info.CanFlush && !disk.Info.CanFUA)
		out.Info("serving %s at %s", c.Disk, listener.Address())
		select {
		case <-ctx.Done():
		case <-lost:
		}
		return finishExport(listener, disk)
	})
	if errors.Is(err, scheduler.ErrStopped) {
		return nil // before it had begun
	}
	return err
}

var errNotADisk = exit.Refuse("a pipe or null: cannot be exported: the disk must be readable at any offset")

func (c *exportCommand) vet(disk *export.Disk, out *report.Reporter) error {
	switch info := &disk.Info; {
	case info.Size < 0:
		return errNotADisk
	case info.Missing:
		return exit.Refuse("there is no %s", c.Disk)
	case !c.Writable:
		return nil
	case info.ReadOnly:
		return exit.Refuse("%s is read-only: leave out --writable", c.Disk)
	case !info.CanFlush && !info.CanFUA:
		out.Warn("the disk offers neither FLUSH nor FUA, so clients are offered neither, and their writes may not be durable")
	}
	return disk.Lock()
}

// finishExport lets the requests in flight end, and flushes.
func finishExport(listener *export.Export, disk *export.Disk) error {
	lost := disk.Lost()
	stuck := time.AfterFunc(exportTimeout, disk.Drop)
	listener.Drain(func() {})
	stuck.Stop()
	if lost != nil {
		return fmt.Errorf("%w: %v", errLost, lost)
	}
	if err := disk.Settle(); err != nil {
		return fmt.Errorf("%w, and what clients had not flushed may be lost: %v", errLost, err)
	}
	return nil
}
