// Package stories tells seeded random stories of one job to the real binary. Disks, commands,
// events and endings are drawn independently from the tables in tables_test.go, so that paths
// meet which no other test pairs up.
//
// In every story, exit 0 of a copying command means that the two disks are equal, nothing hangs,
// each exit code is a documented one, and run --restart succeeds at the end.
package stories

import (
	"flag"
	"fmt"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the seed of the first story; alone, it replays that one")
	stories   = flag.Uint64("stories", 0, "how many stories to tell")
)

// usualStories is how many are told without flags, from seed 1.
const usualStories = 60

func TestMain(m *testing.M) { testbed.Main(m) }

func TestExitZeroMeansEqualDisks(t *testing.T) {
	first, count := max(*firstSeed, 1), max(*stories, 1)
	if *firstSeed == 0 && *stories == 0 {
		count = usualStories
	}
	for seed := first; seed < first+count; seed++ {
		testbed.Case(t, fmt.Sprint("seed ", seed), func(b *testbed.Bed) { tell(b, seed) })
	}
}
