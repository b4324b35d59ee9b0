package vm

import "testing"

func TestAnAnswerMustFitItsCall(t *testing.T) {
	call := Call{Verb: Begin, Request: Request{Number: 2, Since: 1}}
	for name, spoil := range map[string]func(*Pass){
		"":                   func(*Pass) {},
		"another pass":       func(p *Pass) { p.Number++ },
		"other changes":      func(p *Pass) { p.Since = 0 },
		"no instant":         func(p *Pass) { p.Live = true },
		"no disks":           func(p *Pass) { p.Disks = nil },
		"a path for a name":  func(p *Pass) { p.Disks[1].Name = "b/../../c" },
		"a name twice":       func(p *Pass) { p.Disks[1].Name = "a" },
		"a negative size":    func(p *Pass) { p.Disks[0].Size = -1 },
		"the default export": func(p *Pass) { p.Disks[0].Export = "" },
		"a relative socket":  func(p *Pass) { p.Socket = "s" },
	} {
		a := Answer{Pass: Pass{Request: call.Request, Socket: "/s", Disks: []Export{{Name: "a", Export: "x"}, {Name: "b", Export: "y", Bitmap: "z"}}}}
		spoil(&a.Pass)
		if err := a.Check(call); (err == nil) != (name == "") {
			t.Errorf("%q: %v", name, err)
		}
	}
}
