package image

import (
	"cmp"
	"encoding/json"
	"os"
	"slices"
	"strconv"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/subprocess"
)

// options say how qemu-img is to create an image. They make one file that reads as zeroes.
type options struct {
	format Format
	text   string
	values map[string]string
	// clusterBytes is a qcow2's, once try has learnt how QEMU reads the options.
	clusterBytes int64
}

// parseOptions takes NAME=VALUE pairs between commas. It refuses those that would
// spoil the copy, and leaves the rest for qemu-img to judge.
func parseOptions(format Format, text string) (*options, error) {
	o := &options{format: format, text: text, values: map[string]string{}}
	if text == "" {
		return o, nil
	}
	for pair := range strings.SplitSeq(text, ",") {
		name, value, whole := strings.Cut(pair, "=")
		why := objection(format, name, value)
		if !whole || name == "" {
			why = "write NAME=VALUE; qemu-img create -f " + string(format) + " -o help lists the names"
		}
		if why != "" {
			return nil, driver.Markf(driver.ErrUnusable, "cannot take the image option %q: %s", pair, why)
		}
		o.values[name] = value
	}
	return o, nil
}

func isOn(value string) bool { return slices.Contains([]string{"on", "yes", "true", "y"}, value) }

// objection says why an option cannot be had, or returns "".
func objection(format Format, name, value string) string {
	const byHand = "; create such an image with qemu-img, and copy into it"
	switch {
	case name == "size", name == "force_size" && !isOn(value):
		return "a new image has the size of the copy" + byHand
	case strings.HasPrefix(name, "backing_"):
		return "a new image holds the whole disk" + byHand
	case strings.HasPrefix(name, "data_file"), format == vmdk && name == "subformat" && (value == "monolithicFlat" || strings.HasPrefix(value, "twoGb")):
		return "a new image is one file" + byHand
	case strings.HasPrefix(name, "encrypt"):
		return "nbdcpy has no key" + byHand + " through [ qemu-nbd … ]"
	case name == "block_state_zero" && !isOn(value):
		return "what is not written would not read as zeroes"
	}
	return ""
}

func (o *options) create(g *driver.Generation, path string, size int64) error {
	argv := []string{"qemu-img", "create", "-q", "-f", string(o.format)}
	if o.format == vhd {
		argv = append(argv, "-o", "force_size=on") // or else it grows to whole cylinders
	}
	if o.text != "" {
		argv = append(argv, "-o", o.text)
	}
	_, err := subprocess.Run(g, subprocess.Command{Argv: append(argv, path, strconv.FormatInt(size, 10))})
	return err
}

// try has qemu-img judge the options, on a tiny image that is thrown away.
func (o *options) try(g *driver.Generation) error {
	if o.text == "" {
		return nil
	}
	g.Accepted.Store(true)
	folder, err := os.MkdirTemp("", "nbdcpy-")
	if err != nil {
		return driver.Markf(driver.ErrRejected, "cannot try the image options: %v", err)
	}
	defer func() { _ = os.RemoveAll(folder) }()
	trial := folder + "/image"
	if err := o.create(g, trial, sectorBytes); err != nil {
		return driver.Markf(driver.ErrUnusable, "cannot take the image options %q: %s", o.text, strings.ReplaceAll(err.Error(), trial+": ", ""))
	}
	if o.format != qcow2 {
		return nil
	}
	output, err := subprocess.Run(g, subprocess.Command{Argv: []string{"qemu-img", "info", "--output=json", "-f", string(qcow2), trial}})
	if err != nil {
		return err
	}
	return json.Unmarshal(output, &struct {
		Bytes *int64 `json:"cluster-size"`
	}{&o.clusterBytes})
}

// maxSize is the largest disk that the image can hold when it is full.
func (o *options) maxSize() int64 {
	switch o.format {
	case vhd:
		return 2040 << 30
	case vmdk: // QEMU creates a larger one, but its file ends at 2 TiB, tables included
		return 2047 << 30
	case vhdx:
		return 64 << 40
	case vdi:
		return 0x1fffff8000000
	default: // a qcow2's first table has at most 2^22 entries, each for a cluster of further ones
		cluster, entryBytes := cmp.Or(o.clusterBytes, 64<<10), int64(8)
		if isOn(o.values["extended_l2"]) {
			entryBytes = 16
		}
		return cluster / entryBytes * cluster << 22
	}
}
