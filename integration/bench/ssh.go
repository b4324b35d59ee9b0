package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const (
	sshSize      = 512 * mib
	sshMemoryMiB = 128
	// sshHeadStart is what rsync needs on a clean link. A copy that is slower leaves the CPU free.
	sshHeadStart = 25 * time.Second
)

// rsync is kept from skipping the file and from looking for what it has of it.
func rsync(name string, flags ...string) program {
	return program{name, peer, append(strings.Fields("rsync --inplace --fsync --whole-file --ignore-times"), flags...)}
}

// systemImage holds programs, source code and documents, each starting on a page, as a system disk does.
func (t *trial) systemImage(size int64) string {
	image, at := t.Blank(size), int64(0)
	for _, root := range []string{strings.TrimSpace(t.Tool("go", "env", "GOROOT")), "/usr/bin", "/usr/lib"} {
		t.Must(filepath.WalkDir(root+"/", func(path string, entry fs.DirEntry, err error) error {
			if at >= size {
				return fs.SkipAll
			}
			if err == nil && entry.Type().IsRegular() {
				data, _ := os.ReadFile(path) // what cannot be read is left out
				t.Poke(image, at, data[:min(int64(len(data)), size-at)])
				at += (int64(len(data)) + 4*kib - 1) &^ (4*kib - 1)
			}
			return nil
		}))
	}
	if at < size {
		t.Fatalf("this machine has too few files for an image of %d bytes", size)
	}
	return image
}

// trust has nbdcpy and rsync reach an sshd as "far".
func (t *trial) trust(s *testbed.SSHD) {
	t.Setenv("NBDCPY_SSH", s.Client())
	t.Setenv("RSYNC_RSH", s.Client())
}

// runOverSSH is run for a file behind sshd. Compression needs the CPU, so the copies take turns.
func (w wideLink) runOverSSH(t *trial) {
	w.overSSH = true
	src := t.systemImage(t.scaled(sshSize))
	var crossings []crossing
	for _, data := range []wan.Direction{wan.ToFar, wan.ToNear} {
		for _, p := range t.wanted([]program{nbdcpy("nbdcpy", subject, "run"), rsync("rsync -z", "-z")}) {
			crossings = append(crossings, crossing{workload: t.Name(), link: w, data: data, program: p})
		}
	}
	var all sync.WaitGroup
	for i := range crossings {
		c, done := &crossings[i], make(chan struct{})
		all.Go(func() {
			defer close(done)
			t.sub(c.direction()+"/"+c.name, func(t *trial) { c.copy(t, src) })
		})
		select {
		case <-done:
		case <-time.After(sshHeadStart):
		}
	}
	all.Wait()
	t.report.crossings = append(t.report.crossings, crossings...)
}

func sshLoopback(t *trial) {
	src := t.systemImage(t.scaled(sshSize))
	dd := program{"dd into ssh dd", peer, []string{"sh", "-c", `dd if="$0" bs=1M | $RSYNC_RSH far dd of="${1#far:}" bs=1M conv=fsync`}}
	t.race(1, []program{nbdcpy("nbdcpy", subject, "run"), nbdcpy("nbdcpy, ssh alone", variant, "run", "--direct=never"), rsync("rsync"), dd},
		func(t *trial, p program) cost {
			t.trust(t.SSHD("127.0.0.1"))
			dst := t.Blank(t.Size(src))
			c := t.measure(p, src, "far:"+dst)
			if !c.stopped {
				t.Same(src, dst)
			}
			return c
		})
}

// compressionCost shows what the default costs where compression gains nothing.
func compressionCost(image func(t *trial, size int64) string) func(*trial) {
	return func(t *trial) {
		src := image(t, t.scaled(denseSize))
		t.race(1.05, []program{nbdcpy("nbdcpy", subject, "run"), nbdcpy("nbdcpy --compress never", peer, "run", "--compress=never")},
			func(t *trial, p program) cost {
				t.trust(t.SSHD("127.0.0.1"))
				return t.measure(p, src, "far:"+t.Blank(t.Size(src)))
			})
	}
}

func noiseImage(t *trial, size int64) string { return t.Dense(size) }

// repeatedSystemImage may be larger than this machine's files.
func repeatedSystemImage(t *trial, size int64) string {
	part, image := t.systemImage(size/4), t.Blank(size)
	for at := int64(0); at < size; at += mib {
		t.Poke(image, at, t.Peek(part, at%(size/4), min(mib, size/4)))
	}
	return image
}
