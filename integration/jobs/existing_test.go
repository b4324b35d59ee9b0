package jobs

import (
	"os"
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestVerbsSayWhenThereIsNoJob(t *testing.T) {
	b := testbed.Parallel(t)
	for _, verb := range []string{"status", "resume"} {
		b.Run(testbed.NoJob, verb).Says("no job")
		b.Exec(verb).Expect(testbed.NoJob).Says("no .*job")
	}
	if testbed.Exists(b.Journal) {
		t.Error("a journal was made")
	}
}

func TestAFolderWithOtherFilesIsNotTakenForAJournal(t *testing.T) {
	b := testbed.Parallel(t)
	b.Must(os.Mkdir(b.Journal, 0o755))
	b.Must(os.WriteFile(filepath.Join(b.Journal, "000001.log"), []byte("a diary"), 0o600))
	src, dst := b.Dense(KiB), b.Dense(KiB)
	unchanged := b.Watch(dst, filepath.Join(b.Journal, "000001.log"))
	b.Run(testbed.Refused, "run", src, dst).Says(b.Journal)
	b.Run(testbed.Refused, "run", "--restart", src, dst)
	unchanged()
	if entries, err := os.ReadDir(b.Journal); err != nil || len(entries) != 1 {
		t.Errorf("the folder holds %v (%v)", entries, err)
	}
}

func TestAJobAndItsDestinationHaveOneWriter(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b)
	b.Run(testbed.Busy, "resume").Says("another")
	b.Run(testbed.Busy, "run", "--restart", c.In.URI, c.Out.URI)
	b.Exec("run", "--journal=other", c.Src, c.Out.URI).Expect(testbed.Busy)
	c.Finish()

	b.Journal = b.Path(".journal")
	b.AwaitConfirmed(b.Start("run", "--rate=1M", "--checkpoint=20ms", b.Dense(32*MiB), c.Dst), 1)
	b.Exec("run", "--journal=other", c.Src, c.Dst).Expect(testbed.Busy).Says("another")
}

func TestRunNamesTheWaysOnFromAnExistingJob(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"own journal", "default journal"} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			if name == "default journal" {
				b.Journal = ""
			}
			c := fixture.Halfway(b).Crash()
			job := b.Status().Job
			b.Run(testbed.Refused, "run", c.In.URI, c.Out.URI).Says("--resume", "--restart")
			if b.Status().Job != job {
				b.Fatalf("the job was replaced")
			}
			read := c.In.Carried(testbed.ToClient)
			c.Begin("--restart")
			c.Finish()
			if read = c.In.Carried(testbed.ToClient) - read; read < c.Bytes {
				b.Errorf("--restart read only %d bytes", read)
			}
		})
	}
}

func TestRunResumeStartsContinuesOrDoesNothing(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b, "--resume").Crash()
	other := b.Dense(c.Bytes)
	unchanged := b.Watch(other)
	b.Run(testbed.Refused, "run", "--resume", c.In.URI, other)
	unchanged()
	c.Begin("--resume")
	c.Finish()
	b.Run(testbed.OK, "run", "--resume", c.In.URI, c.Out.URI)
}
