package copying

import (
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// traffic is what nbdkit's log filter saw.
type traffic struct {
	connections int
	// deepest is the most reads and writes that one connection had at once.
	deepest int
	// requests has the offsets and lengths of each command, such as "Read".
	requests map[string][][2]int64
}

var loggedRequest = regexp.MustCompile(`connection=(\d+) (\.\.\.)?(\w+) (?:id=\d+ offset=(\w+) count=(\w+))?`)

// observed serves an image, and returns a function that reads the server's log.
func observed(b *testbed.Bed, image string, args ...string) (uri string, seen func() traffic) {
	b.Threaded = true
	log := b.Path(".log")
	return b.Export(image, append([]string{"--filter=log", "logfile=" + log}, args...)...).URI, func() traffic {
		text, err := os.ReadFile(log)
		b.Must(err)
		t, depth := traffic{requests: map[string][][2]int64{}}, map[string]int{}
		for _, m := range loggedRequest.FindAllStringSubmatch(string(text), -1) {
			connection, reply, command := m[1], m[2] != "", m[3]
			offset, _ := strconv.ParseInt(m[4], 0, 64) // a flush has neither
			length, _ := strconv.ParseInt(m[5], 0, 64)
			switch payload := command == "Read" || command == "Write"; {
			case command == "Connect":
				t.connections++
			case payload && reply:
				depth[connection]--
			case payload:
				depth[connection]++
			}
			if t.deepest = max(t.deepest, depth[connection]); !reply {
				t.requests[command] = append(t.requests[command], [2]int64{offset, length})
			}
		}
		return t
	}
}

func (t traffic) bytes(command string) (total int64) {
	for _, r := range t.requests[command] {
		total += r[1]
	}
	return total
}

func TestNbdcopysFlagsShapeTheRequests(t *testing.T) {
	t.Parallel()
	// The source has 4 MiB of data with two runs of zeroes in it, and then a hole of 4 MiB.
	const short, long = 16 * KiB, 256 * KiB
	for flags, holds := range map[string]func(in, out traffic) bool{
		"--flush": func(in, out traffic) bool {
			return in.bytes("Read") < 5*MiB && out.bytes("Write") == 4*MiB-short-long && out.bytes("Zero") >= 4*MiB &&
				len(out.requests["Flush"]) > 0
		},
		"-C 3":            func(in, out traffic) bool { return in.connections == 3 && out.connections == 3 },
		"--connections=1": func(in, out traffic) bool { return in.connections == 1 && out.connections == 1 },
		"-R 2 -C 1":       func(in, out traffic) bool { return in.deepest == 2 && out.deepest <= 2 },
		"--request-size=262144": func(in, out traffic) bool {
			return !slices.ContainsFunc(slices.Concat(in.requests["Read"], out.requests["Write"]), func(r [2]int64) bool { return r[1] > 256*KiB })
		},
		"--queue-size=1048576": func(in, _ traffic) bool {
			// On a busy machine the server can pass for a distant one, which gets a block in pieces.
			shortest := slices.MinFunc(in.requests["Read"], func(a, b [2]int64) int { return int(a[1] - b[1]) })[1]
			return int64(in.deepest)*shortest <= MiB
		},
		"--synchronous": func(in, out traffic) bool {
			return in.connections == 1 && in.deepest == 1 && out.deepest == 1 &&
				slices.IsSortedFunc(out.requests["Write"], func(a, b [2]int64) int { return int(a[0] - b[0]) })
		},
		"--no-extents":          func(in, _ traffic) bool { return in.bytes("Extents") == 0 && in.bytes("Read") >= 8*MiB },
		"-S 0":                  func(_, out traffic) bool { return out.bytes("Write") == 4*MiB },
		"--sparse=65536":        func(_, out traffic) bool { return out.bytes("Write") == 4*MiB-long },
		"--destination-is-zero": func(_, out traffic) bool { return out.bytes("Zero") == 0 },
		"--target-is-zero":      func(_, out traffic) bool { return out.bytes("Zero") == 0 },
	} {
		testbed.Case(t, flags, func(b *testbed.Bed) {
			src, dst := b.Dense(4*MiB), b.Dense(8*MiB)
			b.Must(os.Truncate(src, 8*MiB))
			b.Poke(src, MiB+64*KiB, make([]byte, short))
			b.Poke(src, 2*MiB+256*KiB, make([]byte, long))
			if strings.HasSuffix(flags, "is-zero") { // written zeroes, which its map does not show
				b.Poke(dst, 0, make([]byte, 8*MiB))
			}
			// Slow reads overlap where they may, and leave further connections the time to open.
			source, in := observed(b, src, "--filter=delay", "delay-read=150ms")
			destination, out := observed(b, dst)
			b.Exec(append(strings.Fields(flags), source, destination)...).Expect(testbed.OK)
			if b.Same(src, dst); !holds(in(), out()) {
				b.Errorf("the source saw %+v\nthe destination saw %+v", in(), out())
			}
		})
	}
}

func TestAllocatedLeavesNoHoles(t *testing.T) {
	b := testbed.Parallel(t)
	src, file, image := b.Sparse(8*MiB, 1), b.Path(".img"), b.Blank(8*MiB)
	for dst, endpoint := range map[string]string{file: file, image: b.Export(image).URI} {
		b.Exec("--allocated", src, endpoint).Expect(testbed.OK)
		if b.Same(src, dst); b.Allocated(dst) < 8*MiB {
			b.Errorf("%s has only %d bytes allocated", endpoint, b.Allocated(dst))
		}
	}
}

func TestProgressThreadsAndVersionFollowNbdcopy(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(2 * MiB)
	lines := b.Shell(`nbdcpy --progress=3 "$1" null: 3>&1 >/dev/null`, src).Expect(0).Stdout()
	if !regexp.MustCompile(`^(\d\d?/100\n)*100/100\n$`).MatchString(lines) {
		b.Errorf("--progress=3 wrote %q", lines)
	}
	b.Exec("-V").Expect(testbed.OK).Says(`^nbdcpy \S+`)
	quiet := b.Exec("-q", "-p", "--rate=1K", src, "null:")
	quiet.Until("progress in spite of -q", func() bool { return strings.Contains(quiet.Stderr(), "% of") })
	quiet.Kill()
	b.Setenv("GOMAXPROCS", "4")
	b.Setenv("GODEBUG", "schedtrace=10")
	p := b.Start("run", "-T", "1", "--rate=1K", src, "null:")
	p.Until("the runtime to use one CPU", func() bool { return strings.Count(p.Stderr(), "gomaxprocs=1 ") > 5 })
}

func TestAnImageInAContainerIsCopiedAsBytesWithAHint(t *testing.T) {
	b := testbed.Parallel(t)
	for _, format := range []string{"qcow2", "vmdk", "vhdx"} {
		src, dst := b.Path(".disk"), b.Path(".img")
		b.Tool("qemu-img", "create", "-f", format, src, "4M")
		b.Exec(src, dst).Expect(testbed.OK).Says(`give -f ` + format)
		b.Same(src, dst)
	}
}
