package qemu

import (
	"encoding/json"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// A note is a text that QEMU keeps for us, and that ends with it, as all that it speaks of
// does. It is an authz-simple object, which does nothing while no server refers to it.

type property struct{ Name, Type string }

func (s *session) notes() (ids []string, err error) {
	var objects []property
	err = s.Ask("qom-list", qmp.Args{"path": "/objects"}, &objects)
	for _, o := range objects {
		ids = append(ids, o.Name)
	}
	return ids, err
}

func (s *session) hasNote(id string) (bool, error) {
	ids, err := s.notes()
	return slices.Contains(ids, id), err
}

func (s *session) addNote(id string, content any) error {
	text, err := json.Marshal(content)
	if err != nil {
		return err
	}
	return s.Run("object-add", qmp.Args{"qom-type": "authz-simple", "id": id, "identity": string(text)})
}

func (s *session) removeNote(id string) error { return s.Run("object-del", qmp.Args{"id": id}) }

// plannedPass reads the note that is the first thing to be made for a pass, and the last to go.
func (s *session) plannedPass(number int64) (pass vm.Pass, err error) {
	var text string
	if err := s.Ask("qom-get", qmp.Args{"path": "/objects/" + s.names.pass(number), "property": "identity"}, &text); err != nil {
		return pass, err
	}
	if json.Unmarshal([]byte(text), &pass) != nil || pass.Number != number {
		return pass, driver.Markf(driver.ErrProtocol, "QEMU's object %s is not as nbdcpy has left it", s.names.pass(number))
	}
	return pass, nil
}
