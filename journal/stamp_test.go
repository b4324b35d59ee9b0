package journal

import (
	"testing"
	"time"
)

func TestAStampWithoutADigestMatchesOnlyWhatItCouldHaveStoodFor(t *testing.T) {
	job := Job{Created: time.Unix(0, 100)}
	for _, c := range []struct {
		was, now  Stamp
		unchanged bool
	}{
		{Stamp{"web+a", 1, 5}, Stamp{"web+a", 1, 5}, true},
		{Stamp{"web+a", 1, 5}, Stamp{"web+b", 1, 5}, false},
		{Stamp{"web+a", 1, 5}, Stamp{"web", 1, 5}, false},
		{Stamp{"web", 1, 5}, Stamp{"web+a", 1, 5}, true},
		{Stamp{"web", 1, 5}, Stamp{"web+a", 2, 5}, false},
		{Stamp{"web", 1, 5}, Stamp{"web+a", 1, 6}, false},
		{Stamp{"file:1", 1, 5}, Stamp{"file:1", 1, 6}, false},
		{Stamp{"file:1", 1, 5}, Stamp{"file:1+a", 1, 6}, true},
		{Stamp{"file:1", 1, 5}, Stamp{"file:1+a", 1, 101}, false},
		{Stamp{"file:1", 1, 5}, Stamp{"file:2+a", 1, 5}, false},
	} {
		if job.Unchanged(c.was, c.now) != c.unchanged {
			t.Errorf("%+v", c)
		}
	}
}
