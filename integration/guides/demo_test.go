package guides

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestDemoNeedsNothingInstalled(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("PATH", os.DevNull)
	b.Exec("demo").Expect(testbed.OK).Says(`nbdcpy run`, `nbdcpy status`, `nbdcpy resume`, `interrupted`,
		`(?s)Cut the link.*link lost.*reconnected.*complete: .*identical`)
}
