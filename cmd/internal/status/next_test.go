package status

import (
	"slices"
	"testing"
)

func TestWhatAnEarlierVersionKeptOfACommandStillNamesIt(t *testing.T) {
	const now = `[ nbdkit curl https://***@host/d?grant=*** "header=Job: ***" ]`
	for want, kept := range map[string][]string{
		now:           {"[", "nbdkit", "curl", "https://me@host/d?grant=x", "header=Job: x", "]"},
		now + " on b": {withheld, `[ nbdkit curl https://me:***@host/d?grant=x "header=Job: x" ] on b`},
	} {
		if got := Remasked(kept); !slices.Equal(got, []string{withheld, want}) {
			t.Errorf("%q became %q", kept, got)
		}
	}
}
