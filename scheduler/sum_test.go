package scheduler

import (
	"syscall"
	"testing"
)

func TestABlockWhoseChecksumFailsIsRead(t *testing.T) {
	s := newScript(t, 1, func(_ *Tuning, plan *Plan) { plan.Mode = Compare })
	s.info.CanSum = true
	s.want(s.connect(source, destination), "sum destination")
	s.want(s.answer("sum destination", syscall.EIO), "read back 0")
}
