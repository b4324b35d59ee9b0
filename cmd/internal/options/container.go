package options

import "github.com/KimMachineGun/automemlimit/memlimit"

// The program takes up to ownBytes beside its buffers. What is left of a limit is
// shared with the kernel's socket buffers, which hold about as much as is in flight.
const (
	ownBytes        = 40 << 20
	leastQueueBytes = 4 << 20
)

// fitContainer cuts --queue-size to what the process's control group allows.
func fitContainer(queue int64) int64 {
	limit, err := memlimit.FromCgroup()
	if err != nil || limit > 4*maxBufferBytes {
		return queue
	}
	return min(queue, max((int64(limit)-ownBytes)/2, leastQueueBytes))
}
