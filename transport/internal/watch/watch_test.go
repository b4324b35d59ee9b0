package watch_test

import (
	"os"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

const diskBytes = 4 * MiB

func rawFile(t *testing.T) string { return FileWith(t, Noise(1, diskBytes)) }

func qcow2File(t *testing.T, options ...string) string {
	path := t.TempDir() + "/disk.qcow2"
	Run(t, append(append([]string{"qemu-img", "create", "-f", "qcow2"}, options...), path, "4M")...)
	return path
}

func asImage(path string) Endpoint   { return At(path, "format=qcow2") }
func viaNbdkit(path string) Endpoint { return At("[", "nbdkit", OneThread, "file", path, "]") }
func onFarHost(words ...string) Endpoint {
	return Must(ParseEndpointOn("far.invalid", words))
}

func viaQEMU(format, path string, flags ...string) Endpoint {
	return At(append(append([]string{"[", "qemu-nbd", "-f", format}, flags...), path, "]")...)
}

// spellings are the ways to reach one qcow2 file.
func spellings(path string) map[string]Endpoint {
	return map[string]Endpoint{
		"file": At(path), "image": asImage(path), "nbdkit": viaNbdkit(path), "qemu-nbd": viaQEMU("qcow2", path),
		"far file": onFarHost(path), "far image": Must(onFarHost(path).WithFormat("qcow2")),
	}
}

// eachSpelling gives each test a file of its own.
func eachSpelling(t *testing.T, test func(t *testing.T, path string, e Endpoint), names ...string) {
	t.Parallel()
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			path := qcow2File(t)
			test(t, path, spellings(path)[name])
		})
	}
}

var everySpelling = []string{"file", "image", "nbdkit", "qemu-nbd", "far file", "far image"}

// drive has e on both sides, and a state folder of its own unless config names one.
func drive(t *testing.T, e Endpoint, config Config) *Caller {
	if config.StateDir == "" {
		config.StateDir = t.TempDir() + "/nbdcpy"
	}
	if config.Endpoints = [2]Endpoint{e, e}; e.HasFarEnd() {
		config.Remote = FarHost(t, config.StateDir+"/..")
	}
	return Drive(t, config)
}

func writing(t *testing.T, e Endpoint, config Config) (*Caller, Info) {
	t.Helper()
	d := drive(t, e, config)
	return d, d.Connect(Destination)
}

// glance connects a side that only reads, and leaves again.
func glance(t *testing.T, e Endpoint, side Side, config Config) Info {
	t.Helper()
	config.ReadOnlyDestination = true
	d := drive(t, e, config)
	defer func() { Check(d.Close()) }()
	return d.Connect(side)
}

func answer(t *testing.T, d *Caller, op Op) Completion {
	t.Helper()
	c := d.Try(op)
	if c.Err != nil {
		t.Fatal(c.Err)
	}
	return c
}

func lockOp(offset, length int64) Op {
	return Op{Kind: Lock, Side: Destination, Offset: offset, Length: length}
}

func recordOp(tenure Tenure) Op { return Op{Kind: Record, Side: Destination, Tenure: &tenure} }

var statOp = Op{Kind: Stat, Side: Destination}

func replace(path string) {
	Check(os.WriteFile(path+".new", Must(os.ReadFile(path)), 0o600))
	Check(os.Rename(path+".new", path))
}
