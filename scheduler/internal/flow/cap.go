package flow

import (
	"math"
	"time"

	"nbdcpy/scheduler/internal/block"
)

// Cap limits payload bytes a second. A request may overdraw it; the next waits.
type Cap struct {
	Rate   int64 // 0 is no cap
	credit float64
	time   time.Time
}

// burstsPerSecond sets both the most credit that is saved up and the largest request.
const burstsPerSecond = 10

// Fill adds the credit for the time that has passed.
func (c *Cap) Fill(now time.Time, rate int64) {
	if rate != c.Rate {
		c.Rate, c.credit = rate, 0
	}
	c.credit = min(c.credit+float64(rate)*now.Sub(c.time).Seconds(), float64(rate)/burstsPerSecond)
	c.time = now
}

// OpensAt returns when the next request may go.
func (c *Cap) OpensAt() time.Time {
	if c.Rate == 0 || c.credit >= 0 {
		return c.time
	}
	return c.time.Add(time.Duration(min(-c.credit/float64(c.Rate), 3600)*float64(time.Second)) + time.Microsecond)
}

// Charge counts a request.
func (c *Cap) Charge(bytes int64) { c.credit -= float64(bytes) }

// Portion is the largest request that keeps the flow smooth.
func (c *Cap) Portion() int64 {
	if c.Rate == 0 {
		return math.MaxInt64
	}
	return max(c.Rate/burstsPerSecond, block.PageSize)
}
