// Package passes tests what follows a first copy: sync, verify and repair.
package passes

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
