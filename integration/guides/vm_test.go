package guides

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"nbdcpy/integration/internal/testbed"
)

const vmBytes = 256 * MiB

// vm is a real QEMU. A monitor of the test's own stands for the guest: its
// writes enter QEMU where a device's do.
type vm struct {
	*testbed.Bed
	dir    string // on "the old host"
	want   string // a raw image that gets the same writes
	device string // as the monitor's qemu-io names it
	// boot starts QEMU once the last has gone, and returns its id. powerOff is the guest's shutting down.
	boot     func() int
	powerOff func()

	pid     int
	mu      sync.Mutex
	monitor net.Conn
	answers *json.Decoder
}

func newVM(b *testbed.Bed) *vm {
	v := &vm{Bed: b, dir: b.Path(".vm"), want: b.Sparse(vmBytes, 8)}
	b.Must(os.Mkdir(v.dir, 0o700))
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", v.want, v.dir+"/disk.qcow2")
	return v
}

func (v *vm) listener(name string) string {
	return "unix:" + filepath.Join(v.dir, name) + ",server=on,wait=off"
}

// bareVM has no processor. It takes a reset for the guest's powering off.
func bareVM(b *testbed.Bed) *vm {
	v := newVM(b)
	v.device = "guest"
	var qemu *testbed.Process
	v.boot = func() int {
		if qemu != nil {
			qemu.Wait() // until then, its threads may hold the image and the sockets
		}
		qemu = b.Launch(b.Command("qemu-system-x86_64", "-machine", "none", "-nodefaults", "-display", "none", "-action", "reboot=shutdown",
			"-drive", "if=none,id=guest,node-name=disk0,format=qcow2,discard=unmap,file="+v.dir+"/disk.qcow2",
			"-qmp", v.listener("qmp.sock"), "-qmp", v.listener("guest.sock")))
		return qemu.PID()
	}
	v.powerOff = func() {
		_, err := v.ask(`"system_reset"`)
		b.Must(err)
		b.Until("the guest to be off", func() bool {
			status, err := v.ask(`"query-status"`)
			b.Must(err)
			return strings.Contains(status, `"shutdown"`)
		})
	}
	return v
}

const domain = `<domain type="qemu" xmlns:qemu="http://libvirt.org/schemas/domain/qemu/1.0">
<name>web</name><memory unit="MiB">32</memory><os><type arch="x86_64" machine="pc">hvm</type></os>
<devices>
<disk type="file"><driver name="qemu" type="qcow2" discard="unmap"/><source file="%s/disk.qcow2"/><target dev="vda" bus="virtio"/></disk>
<controller type="usb" model="none"/><memballoon model="none"/>
</devices>
<qemu:commandline><qemu:arg value="-qmp"/><qemu:arg value="%s"/></qemu:commandline>
</domain>`

// libvirtVM belongs to a libvirt session that keeps everything in the test's
// folder. The virsh that is put in bin talks to that session alone.
func libvirtVM(b *testbed.Bed, bin string) *vm {
	v := newVM(b)
	v.device = "-d /machine/peripheral/virtio-disk0/virtio-backend"
	b.Must(os.MkdirAll(v.dir+"/.config/libvirt", 0o700))
	b.Must(os.WriteFile(v.dir+"/.config/libvirt/qemu.conf", []byte("stdio_handler = \"file\"\nsecurity_driver = \"none\"\n"), 0o600))
	daemon := b.Command("/usr/sbin/libvirtd")
	daemon.Env = []string{"PATH=/usr/bin:/usr/sbin", "HOME=" + v.dir, "XDG_RUNTIME_DIR=" + v.dir}
	if os.Geteuid() == 0 { // root's would be the system's libvirt
		b.Must(os.Chmod(b.Dir, 0o711))
		b.Tool("chown", "-R", strconv.Itoa(testbed.Nobody), v.dir)
		words := []string{"setpriv", fmt.Sprint("--reuid=", testbed.Nobody), fmt.Sprint("--regid=", testbed.Nobody), "--clear-groups"}
		daemon.Path, daemon.Args = "/usr/bin/setpriv", append(words, daemon.Args...)
	}
	pidFile := v.dir + "/libvirt/qemu/run/web.pid"
	runningPID := func() int {
		text, _ := os.ReadFile(pidFile) // it is gone with QEMU
		pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		return pid
	}
	b.Cleanup(func() {
		if pid := runningPID(); pid > 0 && syscall.Kill(pid, syscall.SIGKILL) == nil {
			b.Until("QEMU to die", func() bool { return !testbed.Alive(pid) })
		}
	})
	socket := v.dir + "/libvirt/libvirt-sock"
	virsh := wrap(b, bin, "virsh", "-c 'qemu+unix:///session?socket="+socket+"'")
	b.Launch(daemon).Until("libvirt to answer", func() bool { return testbed.Exists(socket) && b.Command(virsh, "list").Run() == nil })
	b.Tool(virsh, "define", b.File(".xml", fmt.Sprintf(domain, v.dir, v.listener("guest.sock"))))
	v.boot = func() int {
		b.Until("libvirt to see that QEMU is gone", func() bool { return strings.TrimSpace(b.Tool(virsh, "list", "--name")) == "" })
		b.Tool(virsh, "start", "web")
		return runningPID()
	}
	v.powerOff = func() { b.Tool(virsh, "destroy", "--graceful", "web") }
	return v
}

// wrap puts a script in bin that runs a program with some first arguments.
func wrap(b *testbed.Bed, bin, program, args string) string {
	path, err := exec.LookPath(program)
	b.Must(err)
	return b.Program(bin, program, fmt.Sprintf(`exec %s %s "$@"`, path, args))
}

func (v *vm) start() {
	v.Helper()
	v.pid = v.boot()
	v.Until("QEMU's monitor", func() bool {
		var err error
		v.monitor, err = net.Dial("unix", v.dir+"/guest.sock")
		return err == nil
	})
	monitor := v.monitor
	v.Cleanup(func() { monitor.Close() })
	v.answers = json.NewDecoder(monitor)
	_, err := v.ask(`"qmp_capabilities"`)
	v.Must(err)
}

// crash kills QEMU, with the disk's data safe, and starts it again.
func (v *vm) crash() {
	v.Helper()
	v.Must(v.qemuIO("flush"))
	v.Must(syscall.Kill(v.pid, syscall.SIGKILL))
	v.start()
}

// ask runs a command of QMP, given from its name on.
func (v *vm) ask(command string) (string, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	_ = v.monitor.SetDeadline(time.Now().Add(testbed.Patience))
	_, err := fmt.Fprintf(v.monitor, `{"execute":%s}`, command)
	for err == nil {
		var answer struct{ Return, Error json.RawMessage }
		if err = v.answers.Decode(&answer); answer.Error != nil {
			err = fmt.Errorf("%s: %s", command, answer.Error)
		} else if answer.Return != nil {
			return string(answer.Return), nil
		}
	}
	return "", err
}

func (v *vm) qemuIO(command string) error {
	line := fmt.Sprintf("qemu-io %s %q", v.device, command)
	answer, err := v.ask(fmt.Sprintf(`"human-monitor-command","arguments":{"command-line":%q}`, line))
	if err == nil && answer != `""` {
		err = fmt.Errorf("%s: %s", line, answer)
	}
	return err
}

// write fills a range with one byte. Zeroes are unmapped.
func (v *vm) write(fill byte, offset, length int64) error {
	how := fmt.Sprint("-P ", fill)
	if fill == 0 {
		how = "-z -u"
	}
	if err := v.qemuIO(fmt.Sprintf("write -q %s %d %d", how, offset, length)); err != nil {
		return err
	}
	f, err := os.OpenFile(v.want, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteAt([]byte(strings.Repeat(string([]byte{fill}), int(length))), offset)
	return err
}

// keepWriting has the guest write to the disk's last 4 MiB, a little further on each time, until stop.
func (v *vm) keepWriting() (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	random := rand.New(rand.NewPCG(v.Rand.Uint64(), 0))
	go func() {
		defer close(done)
		for at := int64(0); ; at = (at + 4*KiB) % (4 * MiB) {
			if err := v.write(byte(1+random.IntN(255)), vmBytes-4*MiB+at, 4*KiB); err != nil {
				v.Errorf("the guest: %v", err)
				return
			}
			select {
			case <-quit:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	stop = sync.OnceFunc(func() { close(quit); <-done })
	v.Cleanup(stop)
	return stop
}
