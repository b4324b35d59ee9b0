package gates

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestVerifyingAnotherDiskLeavesTheJobAsItWas(t *testing.T) {
	t.Parallel()
	for side, flags := range map[string][]string{"destination": {"--destination"}, "source": {"--compare", "--source"}} {
		for name, code := range map[string]int{"an equal ": testbed.OK, "a different ": testbed.Differs} {
			testbed.Case(t, name+side, func(b *testbed.Bed) {
				s := testbed.NewSite(b)
				_, dst, content := finishedCopy(s, testbed.LocalFile, testbed.LocalFile)
				other := s.Disk(testbed.LocalFile, content)
				if code == testbed.Differs {
					spoil(other, content)
				}
				before := b.Run(testbed.OK, "status", "--json").Stdout()
				b.Run(code, "verify", append(flags, other.Endpoint)...)
				if after := b.Run(testbed.OK, "status", "--json").Stdout(); after != before {
					b.Errorf("the status was\n%sand is\n%s", before, after)
				}
				b.Run(testbed.OK, "resume")
				dst.Holds(content)
			})
		}
	}
}
