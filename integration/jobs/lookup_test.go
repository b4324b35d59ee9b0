package jobs

import (
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestBareVerbsNameTheirJobAndNeverFallBackToAnOlderOne(t *testing.T) {
	b := testbed.Parallel(t)
	src, older, newer := b.Dense(MiB), b.Path(".img"), b.Path(".img")
	b.Run(testbed.OK, "run", src, older)
	named := b.Journal
	b.Journal = ""
	for _, verb := range []string{"verify", "sync", "resume", "log", "stop"} {
		b.Run(testbed.OK, verb).Says(named, src, older)
	}
	b.Run(testbed.OK, "run", b.Dense(MiB), newer)
	unchanged := b.Watch(older)
	for _, words := range [][]string{{"verify"}, {"sync"}, {"sync", "--source", b.Dense(MiB)}, {"resume"}, {"forget"}} {
		b.Run(testbed.NoJob, words[0], words[1:]...).Says(newer, "kept no journal")
	}

	// The newest job is not the one that was synced last.
	b.Run(testbed.OK, "run", "--journal", b.Path(".j"), src, newer)
	b.Run(testbed.OK, "verify", "--journal", named)
	b.Run(testbed.Refused, "sync", "--source", b.Dense(MiB))
	b.Run(testbed.OK, "forget").Says(newer)
	b.Run(testbed.OK, "status", "--journal", named)
	unchanged()
}

func TestBareVerbsFindTheJobFromAnyFolder(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"own journal": {"--journal=./j"}, "default journal": nil} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			b.Journal = ""
			src := b.Dense(8 * MiB)
			fixture.HeldRun(b, src, "relative.img", flags...).Crash()
			journal := b.Status().Journal
			elsewhere := func(verb string) *testbed.Process {
				cmd := b.Command(testbed.Binary(), verb)
				cmd.Dir = "/"
				return b.Launch(cmd).Expect(testbed.OK)
			}
			elsewhere("status").Says("relative.img")
			elsewhere("resume")
			b.Same(src, filepath.Join(b.Dir, "relative.img"))
			if kept := testbed.Exists(journal); kept != (flags != nil) {
				b.Errorf("the journal %s exists: %v", journal, kept)
			}
		})
	}
}

func TestSeveralUnfinishedJobsAreListedNotGuessedAt(t *testing.T) {
	b := testbed.Parallel(t)
	first := fixture.Halfway(b).Crash()
	b.Journal = b.Path(".journal")
	second := fixture.Halfway(b).Crash()
	b.Exec("status").Expect(testbed.OK).Says(first.In.URI, second.In.URI)
	b.Exec("resume").Expect(testbed.Refused).Says(first.In.URI, second.In.URI, "--journal")
	b.Setenv("NBDCPY_JOURNAL", b.Journal)
	second.Process = b.Exec("resume")
	second.Finish()
}

func TestAnUnwritableJobListIsOnlyAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("XDG_STATE_HOME", b.File(".file", ""))
	src, dst := b.Dense(KiB), b.Path(".img")
	b.CopyAndCompare(src, dst, src, dst).Says("warn")
}
