package scheduler

import (
	"math"
	"time"
)

// meter caps payload bytes a second. A request may overdraw it; the next waits.
type meter struct {
	rate   int64 // 0 is no cap
	credit float64
	time   time.Time
}

// burstsPerSecond sets both the most credit that is saved up and the largest request.
const burstsPerSecond = 10

func (t *meter) fill(now time.Time, rate int64) {
	if rate != t.rate {
		t.rate, t.credit = rate, 0
	}
	t.credit = min(t.credit+float64(rate)*now.Sub(t.time).Seconds(), float64(rate)/burstsPerSecond)
	t.time = now
}

func (t *meter) open() bool { return t.rate == 0 || t.credit >= 0 }

func (t *meter) opensAt() time.Time {
	return t.time.Add(time.Duration(min(-t.credit/float64(t.rate), 3600)*float64(time.Second)) + time.Microsecond)
}

func (t *meter) charge(bytes int64) { t.credit -= float64(bytes) }

// portion is the largest request that keeps the flow smooth.
func (t *meter) portion() int64 {
	if t.rate == 0 {
		return math.MaxInt64
	}
	return max(t.rate/burstsPerSecond, pageSize)
}
