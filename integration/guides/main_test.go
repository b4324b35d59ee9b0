// Package guides tests what a reader is told to type: the demo, the commands in
// docs/, and the Debian package.
package guides

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

const (
	KiB = testbed.KiB
	MiB = testbed.MiB
	GiB = testbed.GiB
	TiB = testbed.TiB
)

func TestMain(m *testing.M) { testbed.Main(m) }
