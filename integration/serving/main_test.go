// Package serving tests clients that use a disk while it is being copied.
package serving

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
