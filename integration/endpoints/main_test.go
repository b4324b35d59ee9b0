// Package endpoints tests each kind of source and destination.
package endpoints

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
