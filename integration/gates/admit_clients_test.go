package gates

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// serveAGuest serves a copy of content to its end, under a guest whose flushed write makes it nearly that.
func serveAGuest(b *testbed.Bed, content []byte, destination ...string) {
	b.Helper()
	uri := testbed.UnixURI(b.Path(".sock"))
	p := b.Start("serve", append([]string{"--checkpoint=20ms", "--listen", uri, b.File(".img", string(content))}, destination...)...)
	b.AwaitExport(p, uri)
	b.QemuIO("raw", uri, fmt.Sprintf("write -P %d %d 1", nearly(content)[unsampled], unsampled), "flush")
	b.AwaitConfirmed(p, int64(len(content)))
	b.Run(testbed.OK, "stop")
	p.Expect(testbed.OK)
}

func TestClientsWritesAreSparedUnderAnySpellingUntilTheirJobIsForgotten(t *testing.T) {
	t.Parallel()
	// A spelling may prepare the Bed of the job that uses it.
	type spelling func(s *testbed.Site, later *testbed.Bed, path string) string
	format := func(text string) spelling {
		return func(_ *testbed.Site, _ *testbed.Bed, path string) string { return fmt.Sprintf(text, path) }
	}
	elsewhere := func(text string) spelling {
		return func(s *testbed.Site, later *testbed.Bed, path string) string {
			later.Setenv("XDG_STATE_HOME", s.Path(".state"))
			return fmt.Sprintf(text, path)
		}
	}
	for name, c := range map[string]struct {
		served testbed.DiskKind
		again  spelling
	}{
		"from the home folder": {testbed.FarFile, func(s *testbed.Site, _ *testbed.Bed, path string) string {
			relative, err := filepath.Rel(s.Far().Home, path)
			s.Must(err)
			return "far:~/" + relative
		}},
		"with two slashes": {testbed.FarFile, func(_ *testbed.Site, _ *testbed.Bed, path string) string {
			return "far:" + filepath.Dir(path) + "//" + filepath.Base(path)
		}},
		"by another host name": {testbed.FarFile, format("alias:%s")},
		"by the local path":    {testbed.FarFile, format("%s")},
		"by a hard link": {testbed.FarFile, func(s *testbed.Site, _ *testbed.Bed, path string) string {
			link := s.Path(".link")
			s.Must(os.Link(path, link))
			return "far:" + link
		}},
		"by another command":            {testbed.CommandFile, format("[ qemu-nbd -f raw %s ]")},
		"by a loop device":              {testbed.LocalFile, func(s *testbed.Site, _ *testbed.Bed, path string) string { return s.Loop(path) }},
		"with another state folder":     {testbed.LocalFile, elsewhere("%s")},
		"far with another state folder": {testbed.FarFile, elsewhere("far:%s")},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, content := testbed.NewSite(b), b.Noise(diskBytes)
			dst := s.Disk(c.served, make([]byte, diskBytes))
			serveAGuest(b, content, dst.Endpoint)

			later := s.OtherJob()
			args := []string{b.File(".img", string(content)), c.again(s, later, dst.Path)}
			later.Run(testbed.Refused, "run", args...).Says("client")
			dst.Holds(nearly(content))

			later.Exec("forget", "--journal", b.Journal).Expect(testbed.OK)
			later.Run(testbed.OK, "run", args...)
			dst.Holds(content)
		})
	}
}

func TestClientsWritesAreSparedWhenTheirJournalIsLost(t *testing.T) {
	b := testbed.Parallel(t)
	s, content := testbed.NewSite(b), b.Noise(diskBytes)
	src, dst := s.Disk(testbed.LocalFile, content), s.Disk(testbed.LocalFile, make([]byte, diskBytes))
	serveAGuest(b, content, dst.Endpoint)
	b.Must(os.RemoveAll(b.Journal))
	b.Run(testbed.Refused, "serve", "--resume", src.Endpoint, dst.Endpoint).Says("clients", "forget")
	b.Run(testbed.OK, "run", b.Dense(MiB), b.Path(".img"))
	s.OtherJob().Run(testbed.Refused, "run", src.Endpoint, dst.Endpoint).Says("clients", "setfattr")
	b.Run(testbed.Refused, "run", "--restart", src.Endpoint, dst.Endpoint)
	dst.Holds(nearly(content))
}
