package qemu

import (
	"cmp"
	"slices"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm/qmp"
)

// node is a layer of a disk: QAPI's BlockDeviceInfo.
type node struct {
	Name      string `json:"node-name"`
	File      string
	ReadOnly  bool `json:"ro"`
	Encrypted bool
	Image     struct {
		Size int64 `json:"virtual-size"`
	}
	Bitmaps []bitmap `json:"dirty-bitmaps"`
}

// bitmap is QAPI's BlockDirtyInfo.
type bitmap struct {
	Name                          string
	Count                         int64
	Recording, Busy, Inconsistent bool
}

// drive is what a guest's device reads and writes through: QAPI's BlockInfo.
type drive struct {
	ID string `json:"device"`
	// Device is an id, a path in QEMU's tree of objects, or empty if there is none.
	Device string `json:"qdev"`
	Top    *node  `json:"inserted"`
}

const peripherals = "/machine/peripheral/"

func (d drive) devicePath() string {
	if d.Device == "" || strings.HasPrefix(d.Device, "/") {
		return d.Device
	}
	return peripherals + d.Device
}

// graph is QEMU's block layer at one moment.
type graph struct {
	drives []drive // those with a medium
	nodes  []node
	// beneath has the node under each of the job's filters. QEMU is asked for it: a guest that
	// was put back on a node which has since got a layer above it would lose its writes.
	beneath map[string]string
}

func (s *session) graph() (*graph, error) {
	g := &graph{beneath: map[string]string{}}
	var stats []struct {
		Name  string `json:"node-name"`
		Child struct {
			Name string `json:"node-name"`
		} `json:"parent"`
	}
	if err := s.Ask("query-block", nil, &g.drives); err != nil {
		return nil, err
	}
	g.drives = slices.DeleteFunc(g.drives, func(d drive) bool { return d.Top == nil })
	if err := s.Ask("query-named-block-nodes", qmp.Args{"flat": true}, &g.nodes); err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(g.nodes, func(n node) bool { return s.names.plays(n.Name, filterRole) }) {
		return g, nil
	}
	if err := s.Ask("query-blockstats", qmp.Args{"query-nodes": true}, &stats); err != nil {
		return nil, err
	}
	for _, n := range stats {
		if s.names.plays(n.Name, filterRole) {
			if g.beneath[n.Name] = n.Child.Name; n.Child.Name == "" {
				return nil, driver.Markf(driver.ErrProtocol, "QEMU does not say what lies beneath %s", driver.Text(n.Name))
			}
		}
	}
	return g, nil
}

// own returns the node that a drive would have without the job's filter.
func (g *graph) own(d drive) *node {
	name := cmp.Or(g.beneath[d.Top.Name], d.Top.Name)
	if i := slices.IndexFunc(g.nodes, func(n node) bool { return n.Name == name }); i >= 0 {
		return &g.nodes[i]
	}
	return d.Top
}
