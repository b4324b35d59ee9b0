package options

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// RangeKey is the key in Job.Options of the range as it was asked for.
const RangeKey = "range"

// Ends returns the two disks.
func (n *NewJob) Ends() [2]transport.Endpoint {
	return [2]transport.Endpoint{n.Source.Endpoint, n.Destination.Endpoint}
}

// Spec translates the flags for recovery, and gives the job an ID.
func (n *NewJob) Spec() recovery.Spec {
	spec := recovery.Spec{Length: -1, Shard: n.Shard.Index, Shards: n.Shard.Count, NoClobber: n.NoClobber}
	spec.MeantRaw = [2]bool{n.Source.FormatGiven, n.Destination.FormatGiven}
	spec.MustCreate, spec.Mode = n.ImageOptions != "", fs.FileMode(n.Mode)
	job := &spec.Job
	job.Created, job.BlockSize = time.Now(), journal.BlockSize
	job.ID = job.Created.Format("20060102-150405-") + strings.ToLower(rand.Text()[:6])
	job.Dir, _ = os.Getwd() // if it is gone, commands run wherever the process does
	job.Ranged = n.Length != nil || spec.Shards > 0
	for side, offset := range []*Size{n.SourceOffset, n.DestinationOffset} {
		job.Disks[side] = journal.Disk{Words: n.Ends()[side].Address(), Name: n.Ends()[side].String()}
		if offset != nil {
			job.Disks[side].Offset, job.Ranged = int64(*offset), true
		}
	}
	if n.Length != nil {
		spec.Length = int64(*n.Length)
	}
	job.Options = map[string]string{RangeKey: fmt.Sprintf("from %d to %d, length %d, shard %d/%d",
		job.Disks[transport.Source].Offset, job.Disks[transport.Destination].Offset, spec.Length, spec.Shard, spec.Shards)}
	return spec
}

// Given returns the disks that are named anew for a job, each with the format of the one that it replaces.
func (m Moves) Given(job *journal.Job) (given [2]*transport.Endpoint) {
	for side, move := range []Endpoint{m.Source, m.Destination} {
		if move.Given {
			move.Inherit(transport.Address(job.Disks[side].Words).Spelling().Format)
			given[side] = &move.Endpoint
		}
	}
	return given
}
