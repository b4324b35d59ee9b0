package transport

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
)

// oneThread keeps nbdkit 1.32 from aborting when a client leaves while several
// threads have replies for it.
const oneThread = "--threads=1"

// media each serve the file at path, and return the endpoint's words.
var media = map[string]func(t *testing.T, path string) []string{
	"file":        func(_ *testing.T, path string) []string { return []string{path} },
	"loop device": func(t *testing.T, path string) []string { return []string{loopDevice(t, path)} },
	"nbd-server":  func(t *testing.T, path string) []string { return []string{nbdServer(t, path)} },
	"nbdkit unix": func(t *testing.T, path string) []string {
		return []string{activate(t, "unix", "nbdkit", oneThread, "file", path)}
	},
	"nbdkit simple replies": func(t *testing.T, path string) []string {
		return []string{activate(t, "127.0.0.1", "nbdkit", oneThread, "--no-sr", "file", path)}
	},
	"nbdkit strict blocks": func(t *testing.T, path string) []string {
		return []string{activate(t, "unix", "nbdkit", "--filter=blocksize-policy", "file", path,
			"blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=2M", "blocksize-error-policy=error")}
	},
	"nbdkit tls": func(t *testing.T, path string) []string {
		uri, dir := tlsServer(t, oneThread, "file", path)
		return []string{uri + dir}
	},
	"qemu-nbd": func(t *testing.T, path string) []string {
		return []string{activate(t, "127.0.0.1", "qemu-nbd", "-f", "raw", "--shared=4", path)}
	},
	"subprocess": func(_ *testing.T, path string) []string { return []string{"[", "qemu-nbd", "-f", "raw", path, "]"} },
	"tmpfs": func(t *testing.T, path string) []string {
		dir := must(os.MkdirTemp("/dev/shm", "t"))
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		check(os.Rename(path, path+".old"))
		check(os.Symlink(dir+"/disk", path))
		check(os.WriteFile(path, must(os.ReadFile(path+".old")), 0o600))
		return []string{path}
	},
}

// churn covers the disk with ops of every size that do not overlap, and applies
// the writes and zeroes among them to model.
func churn(random *rand.Rand, d *driver, info Info, model []byte) (ops []Op) {
	fresh := d.Buffers()[:len(model)]
	copy(fresh, noise(byte(random.Uint32()), len(model)))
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
			ops = append(ops, write(at, fresh[at:at+length]))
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
			bothEngines(t, func(t *testing.T, engine string) {
				model := noise(1, 6*mib)
				path := fileWith(t, model)
				d := drive(t, Config{Engine: engine, Connections: 3, Endpoints: [2]Endpoint{Destination: at(serve(t, path)...)}})
				info := d.connect(Destination)
				if name == "nbdkit tls" {
					engine = enginePortable
				}
				if info.Size != int64(len(model)) || info.Engine != engine || info.ReadOnly || !info.CanFlush {
					t.Fatalf("%+v", info)
				}
				random := rand.New(rand.NewPCG(2, 3))
				for range 4 {
					ops := churn(random, d, info, model)
					d.do(ops...)
					d.do(flushOp)
					got := d.Buffers()[:len(model)]
					clear(got)
					ops = nil
					for at := 0; at < len(got); {
						length := min(1+random.IntN(1<<random.IntN(21)), len(got)-at)
						ops = append(ops, Op{Kind: Read, Side: Destination, Offset: int64(at), Buf: got[at : at+length]})
						at += length
					}
					d.do(ops...)
					wantBytes(t, got, model)
				}
				wantBytes(t, must(os.ReadFile(path)), model)
			})
		})
	}
}

func TestHolesAreFoundAtAnyAlignment(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"file", "nbdkit strict blocks", "subprocess"} {
		t.Run(name, func(t *testing.T) {
			bothEngines(t, func(t *testing.T, engine string) {
				const size = 8 << 30
				path := fileWith(t, nil)
				f := must(os.OpenFile(path, os.O_WRONLY, 0))
				must(f.WriteAt(noise(1, mib), mib))
				check(f.Truncate(size))
				check(f.Close())
				d := driveBoth(t, engine, media[name](t, path)...)
				d.connect(Source)
				got := d.survey(Allocation, Source, 5, size-12)
				if want := []Extent{{mib - 5, true}, {mib, false}, {size - 2*mib - 7, true}}; !slices.Equal(got, want) {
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
			bothEngines(t, func(t *testing.T, engine string) {
				d := driveBoth(t, engine, media[name](t, fileWith(t, noise(1, 8*mib)))...)
				for turns := range 4 {
					d.connect(Source)
					for at := 0; at < 8*mib; at += mib {
						d.submit(Op{Kind: Read, Offset: int64(at), Buf: d.Buffers()[at : at+mib]})
					}
					for range turns * turns {
						d.turn(time.Millisecond)
					}
					d.submit(Op{Kind: Drop}, Op{Kind: Read, Buf: d.Buffers()[:mib]}, Op{Kind: Drop})
					d.until("Lost", func() bool { return len(d.outstanding) == 0 })
					clear(d.Buffers())
					d.events = slices.DeleteFunc(d.events, func(c Completion) bool { return c.Event == Done })
					d.next(Lost)
					d.turn(10 * time.Millisecond)
					wantBytes(t, d.Buffers(), make([]byte, 8*mib))
				}
			})
		})
	}
}

func TestReconnectsLeakNothing(t *testing.T) {
	eachEngine(t, func(t *testing.T, engine string) {
		uri := scripted(t, "127.0.0.1", func(p peer) {
			p.greet(scriptedSize)
			p.answer(succeed)
		})
		d := drive(t, Config{Engine: engine, Connections: 2, Endpoints: [2]Endpoint{at(uri), at(fileWith(t, nil))}})
		descriptors := func() int { return len(must(os.ReadDir("/proc/self/fd"))) }
		files, goroutines := descriptors(), runtime.NumGoroutine()
		for i := range 1000 {
			side := Side(i % 10 / 9)
			if i%7 == 0 {
				d.submit(Op{Kind: Connect, Side: side})
			} else {
				d.connect(side)
				d.submit(Op{Kind: Flush, Side: side})
			}
			wantError(t, d.lose(Drop, side), errDropped, "")
		}
		eventually(t, "all is given back", func() bool { return descriptors() <= files && runtime.NumGoroutine() <= goroutines })
	})
}

func TestSteadyWorkAllocatesNothing(t *testing.T) {
	for _, name := range []string{"file", "nbdkit unix"} {
		t.Run(name, func(t *testing.T) {
			eachEngine(t, func(t *testing.T, engine string) {
				d := driveBoth(t, engine, media[name](t, fileWith(t, noise(1, mib)))...)
				d.connect(Source)
				d.connect(Destination)
				const block = 128 << 10
				ops := []Op{{Kind: Read, Buf: d.Buffers()[:block]}, write(block, d.Buffers()[block:2*block])}
				ops[1].Tag = 1
				completions := make([]Completion, 0, 8)
				if allocations := testing.AllocsPerRun(200, func() {
					d.Submit(ops)
					for left := len(ops); left > 0; {
						for _, c := range d.Wait(completions, limit) {
							if check(c.Err); c.Event == Done {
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
	bothEngines(t, func(t *testing.T, engine string) {
		d := driveBoth(t, engine, activate(t, "unix", "nbdkit", "null"))
		d.connect(Source)
		for i := range 200 {
			time.AfterFunc(time.Duration(i)*time.Microsecond, d.Wake)
			if began := time.Now(); len(d.Wait(nil, limit)) > 0 || time.Since(began) >= limit {
				t.Fatal("the wait did not end empty, by the wake-up")
			}
		}
		check(d.Close())
		d.Wake()
	})
}

func TestOneSideStaysOnTheRingWhileTheOtherIsPortable(t *testing.T) {
	t.Parallel()
	uri, dir := tlsServer(t, "pattern", "1M")
	d := drive(t, Config{Endpoints: [2]Endpoint{at(uri + dir), at(activate(t, "unix", "nbdkit", "memory", "1M"))}})
	if from, to := d.connect(Source).Engine, d.connect(Destination).Engine; from != enginePortable || to != engineRing {
		t.Fatalf("the engines are %s and %s", from, to)
	}
	data := d.read(Source, 0, mib)
	d.do(write(0, data))
	wantBytes(t, d.read(Destination, mib-8, 8), []byte{0, 0, 0, 0, 0, 0x0f, 0xff, 0xf8})
}

func TestAForbiddenRingIsExplainedOrDoneWithout(t *testing.T) {
	t.Parallel()
	out := string(must(child("no ring").CombinedOutput()))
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
	d := driveBoth(t, engineAuto, "[", "touch", mark, "]")
	if len(d.Buffers()) != 8*mib || address(d.Buffers())%hugePageBytes != 0 {
		t.Errorf("%d bytes of buffers at %#x", len(d.Buffers()), address(d.Buffers()))
	}
	wantError(t, d.lose(Drop, Source), nil, "")
	check(d.Close())
	_, err := os.Stat(mark)
	wantError(t, err, syscall.ENOENT, "")
}
