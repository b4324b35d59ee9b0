package transport_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

// media each serve the file at path, and return the endpoint's words.
var media = map[string]func(t *testing.T, path string) []string{
	"file":        func(_ *testing.T, path string) []string { return []string{path} },
	"loop device": func(t *testing.T, path string) []string { return []string{LoopDevice(t, path)} },
	"nbd-server":  func(t *testing.T, path string) []string { return []string{NBDServer(t, path)} },
	"nbdkit unix": func(t *testing.T, path string) []string {
		return []string{Activate(t, "unix", "nbdkit", OneThread, "file", path)}
	},
	"nbdkit simple replies": func(t *testing.T, path string) []string {
		return []string{Activate(t, "127.0.0.1", "nbdkit", OneThread, "--no-sr", "file", path)}
	},
	"nbdkit strict blocks": func(t *testing.T, path string) []string {
		return []string{Activate(t, "unix", "nbdkit", "--filter=blocksize-policy", "file", path,
			"blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=2M", "blocksize-error-policy=error")}
	},
	"nbdkit tls": func(t *testing.T, path string) []string {
		uri, dir := TLSServer(t, OneThread, "file", path)
		return []string{uri + dir}
	},
	"qemu-nbd": func(t *testing.T, path string) []string {
		return []string{Activate(t, "127.0.0.1", "qemu-nbd", "-f", "raw", "--shared=4", path)}
	},
	"subprocess": func(_ *testing.T, path string) []string { return []string{"[", "qemu-nbd", "-f", "raw", path, "]"} },
	"tmpfs": func(t *testing.T, path string) []string {
		dir := Must(os.MkdirTemp("/dev/shm", "t"))
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		Check(os.Rename(path, path+".old"))
		Check(os.Symlink(dir+"/disk", path))
		Check(os.WriteFile(path, Must(os.ReadFile(path+".old")), 0o600))
		return []string{path}
	},
}

// churn covers the disk with ops of every size that do not overlap, and applies
// the writes and zeroes among them to model.
func churn(random *rand.Rand, d *Caller, info Info, model []byte) (ops []Op) {
	fresh := d.Buffers()[:len(model)]
	copy(fresh, Noise(byte(random.Uint32()), len(model)))
	align := max(info.MinBlock, int64(1)<<(12*random.IntN(2)))
	for at, size := int64(0), int64(len(model)); at < size; {
		length := min((random.Int64N(1<<random.IntN(21))/align+1)*align, size-at)
		switch random.IntN(4) {
		case 0:
		case 1:
			if info.CanZero {
				ops = append(ops, Op{Kind: Zero, Side: Destination, Offset: at, Length: length})
				clear(model[at : at+length])
			}
		default:
			ops = append(ops, WriteOp(at, fresh[at:at+length]))
			copy(model[at:], fresh[at:at+length])
		}
		at += length
	}
	return ops
}

func TestEveryMediumStoresAndReturnsTheRightBytes(t *testing.T) {
	t.Parallel()
	for name, serve := range media {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				model := Noise(1, 6*MiB)
				path := FileWith(t, model)
				d := Drive(t, Config{Engine: engine, Connections: 3, Endpoints: [2]Endpoint{Destination: At(serve(t, path)...)}})
				info := d.Connect(Destination)
				if name == "nbdkit tls" {
					engine = EnginePortable
				}
				if info.Size != int64(len(model)) || info.Engine != engine || info.ReadOnly || !info.CanFlush {
					t.Fatalf("%+v", info)
				}
				random := rand.New(rand.NewPCG(2, 3))
				for range 4 {
					ops := churn(random, d, info, model)
					d.Do(ops...)
					d.Do(FlushOp)
					got := d.Buffers()[:len(model)]
					clear(got)
					ops = nil
					for at := 0; at < len(got); {
						length := min(1+random.IntN(1<<random.IntN(21)), len(got)-at)
						ops = append(ops, Op{Kind: Read, Side: Destination, Offset: int64(at), Buf: got[at : at+length]})
						at += length
					}
					d.Do(ops...)
					WantBytes(t, got, model)
				}
				WantBytes(t, Must(os.ReadFile(path)), model)
			})
		})
	}
}

func TestHolesAreFoundAtAnyAlignment(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"file", "nbdkit strict blocks", "subprocess"} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				const size = 8 << 30
				path := FileWith(t, nil)
				f := Must(os.OpenFile(path, os.O_WRONLY, 0))
				Must(f.WriteAt(Noise(1, MiB), MiB))
				Check(f.Truncate(size))
				Check(f.Close())
				d := DriveBoth(t, engine, media[name](t, path)...)
				d.Connect(Source)
				got := d.Survey(Allocation, Source, 5, size-12)
				if want := []Extent{{Length: MiB - 5, Empty: true}, {Length: MiB}, {Length: size - 2*MiB - 7, Empty: true}}; !slices.Equal(got, want) {
					t.Errorf("got %v, want %v", got, want)
				}
			})
		})
	}
}

func TestADropGivesBackEveryBuffer(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"file", "nbdkit unix", "nbdkit simple replies", "nbdkit tls"} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				d := DriveBoth(t, engine, media[name](t, FileWith(t, Noise(1, 8*MiB)))...)
				for turns := range 4 {
					d.Connect(Source)
					for at := 0; at < 8*MiB; at += MiB {
						d.Submit(Op{Kind: Read, Offset: int64(at), Buf: d.Buffers()[at : at+MiB]})
					}
					for range turns * turns {
						d.Turn(time.Millisecond)
					}
					d.Submit(Op{Kind: Drop}, Op{Kind: Read, Buf: d.Buffers()[:MiB]}, Op{Kind: Drop})
					d.Until("Lost", func() bool { return len(d.Outstanding) == 0 })
					clear(d.Buffers())
					d.Events = slices.DeleteFunc(d.Events, func(c Completion) bool { return c.Event == Done })
					d.Next(Lost)
					d.Turn(10 * time.Millisecond)
					WantBytes(t, d.Buffers(), make([]byte, 8*MiB))
				}
			})
		})
	}
}

func TestReconnectsLeakNothing(t *testing.T) {
	EachEngine(t, func(t *testing.T, engine string) {
		uri := Scripted(t, "127.0.0.1", func(p Peer) {
			p.Greet(ScriptedSize)
			p.Answer(Succeed)
		})
		d := Drive(t, Config{Engine: engine, Connections: 2, Endpoints: [2]Endpoint{At(uri), At(FileWith(t, nil))}})
		descriptors := func() int { return len(Must(os.ReadDir("/proc/self/fd"))) }
		files, goroutines := descriptors(), runtime.NumGoroutine()
		for i := range 1000 {
			side := Side(i % 10 / 9)
			if i%7 == 0 {
				d.Submit(Op{Kind: Connect, Side: side})
			} else {
				d.Connect(side)
				d.Submit(Op{Kind: Flush, Side: side})
			}
			WantError(t, d.Lose(Drop, side), driver.ErrDropped, "")
		}
		Eventually(t, "all is given back", func() bool { return descriptors() <= files && runtime.NumGoroutine() <= goroutines })
	})
}

func TestSteadyWorkAllocatesNothing(t *testing.T) {
	for _, name := range []string{"file", "nbdkit unix"} {
		t.Run(name, func(t *testing.T) {
			EachEngine(t, func(t *testing.T, engine string) {
				d := DriveBoth(t, engine, media[name](t, FileWith(t, Noise(1, MiB)))...)
				d.Connect(Source)
				d.Connect(Destination)
				const block = 128 << 10
				ops := []Op{{Kind: Read, Buf: d.Buffers()[:block]}, WriteOp(block, d.Buffers()[block:2*block])}
				ops[1].Tag = 1
				completions := make([]Completion, 0, 8)
				if allocations := testing.AllocsPerRun(200, func() {
					d.Engine.Submit(ops)
					for left := len(ops); left > 0; {
						for _, c := range d.Wait(completions, Limit) {
							if Check(c.Err); c.Event == Done {
								left--
							}
						}
					}
				}); allocations > 0 {
					t.Errorf("%v allocations for a read and a write", allocations)
				}
			})
		})
	}
}

func TestWakeEndsAWaitAndIsHarmlessAfterClose(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		d := DriveBoth(t, engine, Activate(t, "unix", "nbdkit", "null"))
		d.Connect(Source)
		for i := range 200 {
			time.AfterFunc(time.Duration(i)*time.Microsecond, d.Wake)
			if began := time.Now(); len(d.Wait(nil, Limit)) > 0 || time.Since(began) >= Limit {
				t.Fatal("the wait did not end empty, by the wake-up")
			}
		}
		Check(d.Close())
		d.Wake()
	})
}

func TestOneSideStaysOnTheRingWhileTheOtherIsPortable(t *testing.T) {
	t.Parallel()
	uri, dir := TLSServer(t, "pattern", "1M")
	d := Drive(t, Config{Endpoints: [2]Endpoint{At(uri + dir), At(Activate(t, "unix", "nbdkit", "memory", "1M"))}})
	if from, to := d.Connect(Source).Engine, d.Connect(Destination).Engine; from != EnginePortable || to != EngineRing {
		t.Fatalf("the engines are %s and %s", from, to)
	}
	data := d.Read(Source, 0, MiB)
	d.Do(WriteOp(0, data))
	WantBytes(t, d.Read(Destination, MiB-8, 8), []byte{0, 0, 0, 0, 0, 0x0f, 0xff, 0xf8})
}

func TestAForbiddenRingIsExplainedOrDoneWithout(t *testing.T) {
	t.Parallel()
	out := string(Must(Child("no ring").CombinedOutput()))
	if !strings.Contains(out, "seccomp") || !strings.Contains(out, "auto: portable") {
		t.Error(out)
	}
}

func TestNewTouchesNoEndpointAndRefusesBadSettings(t *testing.T) {
	t.Parallel()
	for _, config := range []Config{{Engine: "epoll"}, {Connections: -1}, {Connections: MaxConnections + 1}, {BufferBytes: -1}} {
		if _, err := New(config); err == nil {
			t.Errorf("%+v was accepted", config)
		}
	}
	mark := filepath.Join(t.TempDir(), "ran")
	d := DriveBoth(t, EngineAuto, "[", "touch", mark, "]")
	if address := uintptr(unsafe.Pointer(&d.Buffers()[0])); len(d.Buffers()) != 8*MiB || address%(2*MiB) != 0 {
		t.Errorf("%d bytes of buffers at %#x", len(d.Buffers()), address)
	}
	WantError(t, d.Lose(Drop, Source), nil, "")
	Check(d.Close())
	_, err := os.Stat(mark)
	WantError(t, err, syscall.ENOENT, "")
}
