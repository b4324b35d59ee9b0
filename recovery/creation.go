package recovery

import "nbdcpy/transport"

// vetCreation refuses a new job whose destination image cannot be made as it is asked for.
func (s *Session) vetCreation(spec Spec, to transport.Info) error {
	switch size := s.job.Disks[dst].Size; {
	case spec.MustCreate && !to.Missing:
		return refuse("the destination image exists, so -o would have no effect: remove the image, or leave out -o")
	case to.Missing && to.MaxSize > 0 && size > to.MaxSize:
		return refuse("the copy needs %d bytes, and a new image of this kind holds at most %d: choose another, such as -O qcow2 with its default or a larger cluster_size",
			size, to.MaxSize)
	}
	return nil
}
