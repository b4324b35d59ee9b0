package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// settleRange sets the job's offsets and length, and the size that a
// destination file is to have.
func (s *Session) settleRange(spec Spec, from, to transport.Info) error {
	job := &s.job
	source, destination := &job.Disks[src], &job.Disks[dst]
	room := maxLength - max(source.Offset, destination.Offset)
	fixed := !to.Missing && (to.Medium == transport.Export || to.Medium == transport.Device)
	if fixed {
		room = to.Size - destination.Offset
	}
	job.Length, job.OpenEnded = spec.Length, job.Ranged && spec.Length < 0
	switch {
	case from.Size >= 0 && source.Offset > from.Size:
		return refuse("the source has %d bytes, so offset %d is past its end", from.Size, source.Offset)
	case from.Size >= 0 && spec.Length > from.Size-source.Offset:
		return refuse("the source has %d bytes, so %d bytes from offset %d run past its end", from.Size, spec.Length, source.Offset)
	case to.Medium == transport.Stream && destination.Offset > 0, to.Medium == transport.Stream && spec.Shards > 0:
		return refuse("a pipe as destination takes neither an offset nor shards")
	case room < 0:
		return refuse("the destination is too small: offset %d is past its end", destination.Offset)
	case spec.Length >= 0:
	case from.Size >= 0:
		job.Length = from.Size - source.Offset
	case spec.Shards > 0:
		return refuse("shards need a source of known size, or --length")
	case to.Missing && to.Medium == transport.Export:
		return refuse("a new image needs a source of known size, or --length")
	default:
		job.Length, job.Unbounded = min(room, maxLength-1)+1, true
		return nil
	}
	if job.Length > room && !fixed {
		return refuse("the range of %d bytes is too large", job.Length)
	}
	if job.Length > min(room, maxLength) {
		return refuse("the destination is too small: it has %d bytes, and the copy needs %d", to.Size, destination.Offset+job.Length)
	}
	if to.Medium == transport.File || to.Missing {
		destination.Size = destination.Offset + job.Length
	}
	return nil
}

// narrowToShard cuts on the destination's grid of blocks, so that no two shards
// write to the same one.
func (s *Session) narrowToShard(shard, shards int64) {
	blocks := s.job.Blocks().End
	cut := func(i int64) int64 { return blocks/shards*i + min(i, blocks%shards) }
	mine := s.job.Bytes(journal.Span{Start: cut(shard), End: cut(shard + 1)})
	s.job.Disks[src].Offset += mine.Start
	s.job.Disks[dst].Offset += mine.Start
	s.job.Length, s.job.OpenEnded = mine.Len(), s.job.OpenEnded && shard == shards-1
}
