package qemu

import (
	"cmp"
	"strings"
)

func (s *session) end(number int64, complete bool) error {
	if err := s.dismantle(only(number)); err != nil {
		return err
	}
	if complete {
		return s.forget(before(number))
	}
	return s.forget(only(number))
}

func (s *session) remove() error {
	cancelled := s.cancelShutdown() // whatever else is in the way
	if err := s.dismantle(everyPass); err != nil {
		return err
	}
	return cmp.Or(s.forget(everyPass), cancelled)
}

// dismantle removes all that some passes have made, but for the changes since them.
func (s *session) dismantle(chosen passes) error {
	ids, err := s.notes()
	if err != nil {
		return err
	}
	for _, id := range ids {
		if number, _ := s.names.parse(id); s.names.among(id, chosen) {
			if err := s.dismantleOne(number); err != nil {
				return err
			}
		}
	}
	s.removeSockets(chosen)
	return nil
}

func (s *session) dismantleOne(number int64) error {
	pass, err := s.plannedPass(number)
	if err != nil {
		return err
	}
	if err := s.stopServer(pass); err != nil {
		return err
	}
	s.removeSocket(pass.Socket)
	if err := s.dropInstants(only(number)); err != nil {
		return err
	}
	g, err := s.graph()
	if err != nil {
		return err
	}
	isOffered := func(_ *node, name string, _ int64) bool { return strings.HasPrefix(name, s.names.offered(number)) }
	if err := s.dropBitmaps(g, isOffered); err != nil {
		return err
	}
	return s.removeNote(s.names.pass(number))
}

// forget drops the changes since some passes.
func (s *session) forget(chosen passes) error {
	g, err := s.graph()
	if err != nil {
		return err
	}
	return s.dropBitmaps(g, func(_ *node, _ string, pass int64) bool { return chosen(pass) })
}
