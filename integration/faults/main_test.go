// Package faults tests what a copy does when a link, a server, a disk or nbdcpy
// itself fails.
package faults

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
