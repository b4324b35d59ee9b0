package driver

import (
	"sync"
	"sync/atomic"
)

// SpawnCounter counts the subprocesses that an engine has tried to start.
type SpawnCounter struct {
	mu       sync.RWMutex // shared by the starts under way
	finished atomic.Int64
}

// Count runs start, which tries to start one.
func (c *SpawnCounter) Count(start func()) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	start()
	c.finished.Add(1)
}

// Finished returns the count without the starts under way.
func (c *SpawnCounter) Finished() int64 { return c.finished.Load() }

// Settled waits for the starts under way, and returns the count.
func (c *SpawnCounter) Settled() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.finished.Load()
}
