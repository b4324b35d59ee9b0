package main

import (
	"net/http"
	"net/http/httptest"
)

func downloadZstd(t *trial) {
	disk := repeatedSystemImage(t, t.scaled(gib))
	t.Tool("zstd", "-q", "-T0", disk)
	t.download(disk, disk+".zst", "zstd",
		program{"curl and zstd -d, then sync", peer, []string{"sh", "-c", `curl -sf "$0" | zstd -qd -o "$1" && sync "$1"`}})
}

func downloadImageInXZ(t *trial) {
	disk, image := t.systemImage(t.scaled(256*mib)), t.Path(".qcow2")
	t.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", disk, image)
	t.Tool("xz", "-T0", "-2", "--block-size=24MiB", image)
	t.download(disk, image+".xz", "qcow2.xz", program{"curl, xz -d and qemu-img, then sync", peer,
		[]string{"sh", "-c", `curl -sf "$0" | xz -d >"$1.q" && qemu-img convert -f qcow2 -O raw "$1.q" "$1" && rm "$1.q" && sync "$1"`}})
}

// download has nbdcpy and a pipeline fetch the disk in a file. Both keep what they unpack on the destination's filesystem.
func (t *trial) download(disk, file, format string, pipeline program) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, file) }))
	defer server.Close()
	t.race(1, []program{nbdcpy("nbdcpy", subject, "-f", format), pipeline}, func(t *trial, p program) cost {
		t.Setenv("no_proxy", "127.0.0.1")
		t.Setenv("TMPDIR", t.disk.Dir)
		dst := t.disk.Path(".img")
		c := t.measure(p, server.URL+"/disk", dst)
		if !c.stopped {
			t.Same(disk, dst)
		}
		return c
	})
}
