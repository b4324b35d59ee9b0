package qemu

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strings"

	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

func (s *session) describe() (state vm.State, err error) {
	status, err := s.status()
	if err != nil {
		return state, err
	}
	v, err := s.survey()
	if err != nil {
		return state, err
	}
	if err := v.check(s.address.Disks); err != nil {
		return state, err
	}
	if err := s.admitThreads(); err != nil {
		return state, err
	}
	state = vm.State{Guest: status.guest(), Life: s.life()}
	for _, d := range v.chosen {
		state.Disks = append(state.Disks, d.Disk)
	}
	devices, err := s.deviceWarnings()
	state.Warnings = append(v.warnings(), devices...)
	return state, err
}

// life goes by the process's id and its start, which is the 20th field after its name.
func (s *session) life() string {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", s.PID))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) < 20 {
		return ""
	}
	return fmt.Sprintf("%s/%d/%s", osfile.Boot(), s.PID, fields[19])
}

func (v *survey) warnings() (lines []string) {
	for _, d := range v.chosen {
		if d.node.Encrypted {
			lines = append(lines, fmt.Sprintf("%s is encrypted, and its copy is not", d.Name))
		}
	}
	for _, d := range v.others {
		if d.isFirmware() && !d.node.ReadOnly {
			lines = append(lines, fmt.Sprintf("the UEFI variables in %s are not copied", d.File))
		}
	}
	return lines
}

// storagePattern matches the devices that may hold data without QEMU's block layer.
var storagePattern = regexp.MustCompile(`^child<(vhost-(?:user-)?(?:blk|scsi).*|vfio-.*|nvdimm|virtio-pmem.*)>$`)

func (s *session) deviceWarnings() (lines []string, err error) {
	var tpms []struct{}
	if err := s.Ask("query-tpm", nil, &tpms); err != nil && !qmp.IsRefusal(err) { // it may be built without
		return nil, err
	}
	if len(tpms) > 0 {
		lines = append(lines, "the state of the TPM is not copied, and the guest may need it to unlock its disks")
	}
	for _, folder := range []string{"/machine/peripheral", "/machine/peripheral-anon"} {
		var devices []property
		if err := s.Ask("qom-list", qmp.Args{"path": folder}, &devices); err != nil && !qmp.IsRefusal(err) { // it may have no such devices
			return nil, err
		}
		for _, d := range devices {
			if match := storagePattern.FindStringSubmatch(d.Type); match != nil {
				lines = append(lines, fmt.Sprintf("whatever the %s %s stores is not copied", match[1], d.Name))
			}
		}
	}
	return lines, nil
}
