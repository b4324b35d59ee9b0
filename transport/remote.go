package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/far"
	"nbdcpy/transport/internal/far/end"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/sudo"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/file"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/tunnel"
)

// Remote says how endpoints on other hosts are reached.
type Remote struct {
	// SSH is the client with its arguments; empty means "ssh". It runs in Config.Dir.
	SSH []string
	// Program is the nbdcpy to run there. Without it one is looked for, and with
	// Install this very program is sent, whose main must then call FarEnd.
	Program string
	Install bool
	// Sudo has the far end run as root, through sudo. A password for that is asked for as ssh's are, once in a process.
	Sudo bool
	// NoDirect keeps all data within ssh. Otherwise the far end listens on the
	// first free one of Ports, or on any if they are zero.
	NoDirect   bool
	Ports      [2]uint16
	NoCompress bool
	// Job has up to four names for the job. A far end takes over from an earlier
	// one of the same side that has any of them.
	Job []string
	// Existed marks, by Side, a disk that the job has had before. If that is absent and its volume
	// may be yet to be mounted, a far end waits for it, as it does for any that this engine has had open.
	Existed [2]bool
	// Notice hears, on any goroutine, what the user should know of a login, or of a file that is unpacked on any host.
	Notice func(string)
}

// remoteFor returns what reaches an endpoint on another host, and nil for any other.
func remoteFor(e Endpoint, side Side, config Config, opened *driver.Side) driver.Remote {
	r := config.Remote
	if r.Notice == nil {
		r.Notice = func(string) {}
	}
	client := &ssh.Client{
		Host: e.host, Command: r.SSH, Dir: config.Dir, Timeout: config.ConnectTimeout,
		Program: r.Program, Install: r.Install, Sudo: r.Sudo, Notice: r.Notice, Spawns: &opened.Loop.Spawns, Pacer: opened.Pacer,
	}
	if e.form == formTunnel {
		return &tunnel.Endpoint{Address: e.tunnel, SSH: client, Client: &export.Client{Connections: config.Connections, Timeout: config.ConnectTimeout}}
	} else if e.form != formFar {
		return nil
	}
	settings := far.Settings{
		Host: e.host.String(), Words: e.withFormat(e.inner), Engine: config.Engine, Timeout: config.ConnectTimeout, Connections: config.Connections,
		Compress: !r.NoCompress, Direct: !r.NoDirect, FirstPort: r.Ports[0], LastPort: r.Ports[1], Congestion: config.Congestion, Notice: r.Notice,
		Login: func(ctx context.Context, purpose ssh.Purpose) (io.ReadWriteCloser, error) {
			return client.Login(ctx, purpose)
		},
		Existed: r.Existed[side],
	}
	for _, name := range r.Job {
		if name != "" { // all who have no name would take over from each other
			settings.Claims = append(settings.Claims, side.String()+" of "+name)
		}
	}
	return &far.Remote{Settings: settings}
}

// FarEnd acts as the far end of another nbdcpy if args, which lack the program's
// name, say so. It then reports true, and the program should exit.
func FarEnd(args []string) (acted bool, err error) {
	wantsRoot := len(args) == 2 && args[0] == ssh.SudoFlag
	switch {
	case slices.Equal(args, []string{ssh.ProtocolFlag}):
		_, err = fmt.Println(wire.Version)
		return true, err
	case !wantsRoot && !slices.Equal(args, []string{ssh.EndFlag}):
		return false, nil
	}
	// It outlives its login. Ignoring these would pass that on to subprocesses.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)
	login, config := end.Standard(), end.Config{Opener: farOpener, VM: openMachine, Connection: os.Getenv("SSH_CONNECTION"), StateDir: farStateDir()}
	if wantsRoot && os.Geteuid() != 0 {
		raised, err := sudo.Start(args[1], login)
		if err != nil {
			return true, err
		}
		defer raised.Wait()
		config.Raised = raised
	} else {
		stop := make(chan os.Signal, 1)
		signal.Notify(stop, syscall.SIGINT, syscall.SIGTERM)
		config.Stop = stop
	}
	debug.SetGCPercent(40) // the heap is nearly all buffers, which are reused
	if os.Chdir(os.Getenv("HOME")) != nil {
		_ = os.Chdir("/") // as sshd does; the start script may have left us in the cache folder
	}
	if _, err := io.WriteString(os.Stdout, ssh.Ready); err != nil {
		return true, err
	}
	return true, end.Run(login, config)
}

// farStateDir is the usual state folder of the user that this process runs as, or "" if that has no home.
func farStateDir() string {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "nbdcpy")
	}
	if home := os.Getenv("HOME"); filepath.IsAbs(home) {
		return filepath.Join(home, ".local", "state", "nbdcpy")
	}
	return ""
}

// farOpener is opener on the far host.
func farOpener(o *wire.Opening) (driver.Opener, error) {
	var words []string
	for _, word := range o.Words {
		words = append(words, string(word))
	}
	e, err := ParseEndpoint(words)
	isLogin := func(fd int) bool { return osfile.IsInherited(e.Path(), fd) && !e.IsNull() }
	switch {
	case err != nil:
		return nil, err
	case e.form == formStandard, e.Host() != "", slices.ContainsFunc([]int{unix.Stdin, unix.Stdout, unix.Stderr}, isLogin):
		return nil, errors.New("a far end cannot open its own login, or a disk on yet another host")
	}
	open := opener(e, Config{ConnectTimeout: o.Timeout}, false)
	awaited := e.Path() != "" && o.Await > 0
	return func(g *driver.Generation) (driver.Driver, driver.Info, error) {
		if awaited && (!o.Doubtful || file.MayBeUnmounted(e.Path())) {
			file.Await(g, e.Path(), o.Await)
		}
		awaited = awaited && g.Ctx.Err() != nil
		return open(g)
	}, nil
}

// Host returns the host at which ssh logs in for this endpoint, and "" for a local one.
func (e Endpoint) Host() string {
	if e.form != formFar && e.form != formTunnel {
		return ""
	}
	return e.host.String()
}

// HasFarEnd reports whether an nbdcpy on that host opens it. A tunnel has none.
func (e Endpoint) HasFarEnd() bool { return e.form == formFar }

// farDisplay is String for an endpoint behind a far end.
func (e Endpoint) farDisplay() string {
	switch inner := e.inner[0]; {
	case inner == "[", webPattern.MatchString(inner):
		return Endpoint{form: formCommand, words: e.inner}.String() + " on " + e.Host()
	case !isFarPath(e.inner):
		return driver.Printable(inner) + " on " + e.Host()
	case e.host.Port != 0:
		return e.words[0]
	case strings.HasPrefix(inner, "./"):
		return e.Host() + ":~" + driver.Printable(inner[1:])
	default:
		return e.Host() + ":" + driver.Printable(inner)
	}
}
