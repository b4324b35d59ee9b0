package nbd

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

// exercise writes, zeroes and reads back the start of an empty export.
func (c *client) exercise() {
	c.t.Helper()
	data := noise(3 << 19)
	must(c.t, c.write(1<<16, data))
	if c.CanZero {
		must(c.t, c.do(command(CmdWriteZeroes, 1<<17, 1<<16), nil).Err)
		clear(data[1<<16 : 1<<17])
	}
	if c.CanFlush {
		must(c.t, c.do(command(CmdFlush, 0, 0), nil).Err)
	}
	c.wantBytes(0, wire(make([]byte, 1<<16), data, make([]byte, 1<<16)))
	if c.CanExtents {
		if got := c.do(command(CmdBlockStatus, 0, 1<<17), nil).Extents; got[0] != (Extent{1 << 16, true}) {
			c.t.Fatalf("extents %v", got)
		}
	}
}

func TestClientWorksWithEveryHandshakeOfNbdkit(t *testing.T) {
	for flag, extents := range map[string]bool{
		"--newstyle": true, "--oldstyle": false, "--no-sr": false,
		"--mask-handshake=0": false, "--mask-handshake=1": true, "--mask-handshake=2": false,
	} {
		t.Run(flag, func(t *testing.T) {
			c := connect(t, startNbdkit(t, flag, "memory", "4M"), Options{Allocation: true, Writing: true})
			// With --oldstyle, whether nbdkit does what it offers depends on its version.
			durable := c.CanFlush && c.CanFUA || flag == "--oldstyle"
			if c.Size != 4<<20 || c.CanExtents != extents || !durable || !c.CanMultiConn || c.ReadOnly || c.RoundTrip <= 0 {
				t.Fatalf("%+v", c.Export)
			}
			c.exercise()
		})
	}
}

func TestClientLearnsBlockSizesAndErrorsFromNbdkit(t *testing.T) {
	c := connect(t, startNbdkit(t, "--filter=blocksize-policy", "--filter=error", "memory", "1M", "error-pwrite=ENOSPC", "error-pwrite-rate=1",
		"blocksize-minimum=512", "blocksize-preferred=8192", "blocksize-maximum=64K"), Options{})
	if c.MinBlock != 512 || c.PreferredBlock != 8192 || c.MaxPayload != 65536 {
		t.Fatalf("%+v", c.Export)
	}
	if err := c.write(0, noise(512)); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	c.wantBytes(0, make([]byte, 512))
}

func TestOldstyleServerCannotStandForANamedExport(t *testing.T) {
	_, _, err := Handshake(dial(t, startNbdkit(t, "-o", "null")), Options{Export: "disk"})
	wantError[*RejectedError](t, err, "no export names")
}

func TestClientWorksWithQEMUAndItsBitmaps(t *testing.T) {
	dir := shortDir(t)
	image, socket := filepath.Join(dir, "image"), filepath.Join(dir, "s")
	runTool(t, "qemu-img", "create", "-f", "qcow2", image, "4M")
	runTool(t, "qemu-img", "bitmap", "--add", image, "monday")
	runTool(t, "qemu-io", "-c", "write 3M 64k", image)
	startTool(t, "qemu-nbd", "-t", "-e", "9", "-k", socket, "-x", "disk", "-B", "monday", "-f", "qcow2", image)

	_, _, err := Handshake(dial(t, socket), Options{Export: "disk", Bitmap: "sunday"})
	wantError[*BitmapError](t, err, `it has "monday"`)
	for _, bitmap := range []string{"", "monday"} {
		_, _, err = Handshake(dial(t, socket), Options{Export: "dsik", Allocation: true, Bitmap: bitmap})
		wantError[*RejectedError](t, err, `its exports are "disk"`)
	}

	c := connect(t, socket, Options{Export: "disk", Allocation: true, Bitmap: "monday"})
	dirty := command(CmdBlockStatus, 0, 4<<20)
	dirty.Context = Bitmap
	if got := c.do(dirty, nil).Extents; !slices.Equal(got, []Extent{{3 << 20, true}, {1 << 16, false}, {15 << 16, true}}) {
		t.Fatalf("extents %v", got)
	}
	c.exercise()
}

func TestClientWorksWithNbdServer(t *testing.T) {
	start := func() string {
		dir := shortDir(t)
		socket := filepath.Join(dir, "s")
		config := fmt.Appendf(nil, "[generic]\nunixsock = %s\nallowlist = true\n[disk]\nexportname = %s\nflush = true\n",
			socket, writeFile(t, dir, "image", make([]byte, 2<<20)))
		startTool(t, "nbd-server", "-d", "-p", filepath.Join(dir, "pid"), "-C", writeFile(t, dir, "config", config))
		return socket
	}
	connect(t, start(), Options{Export: "disk", Allocation: true}).exercise()
	_, _, err := Handshake(dial(t, start()), Options{Export: "dsik"})
	wantError[*RejectedError](t, err, `its exports are "disk"`)
}
