package image

import (
	"encoding/json"
	"fmt"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/subprocess"
)

// description is what "qemu-img info" says of one image.
type description struct {
	Format        Format `json:"format"`
	Backing       string `json:"backing-filename"`
	BackingPath   string `json:"full-backing-filename"`
	BackingFormat Format `json:"backing-filename-format"`
	Specific      struct {
		Data struct {
			DataFile   string `json:"data-file"`
			CreateType string `json:"create-type"`
			Extents    []struct {
				Path   string `json:"filename"`
				Format string `json:"format"`
				Size   int64  `json:"virtual-size"`
			} `json:"extents"`
		} `json:"data"`
	} `json:"format-specific"`
}

// describe asks about the image that args name.
func describe(g *driver.Generation, feeder *subprocess.Command, args ...string) (d description, err error) {
	output, err := subprocess.Run(g, subprocess.Command{Argv: append([]string{"qemu-img", "info", "--output=json"}, args...), Feeder: feeder})
	if err != nil {
		return d, err
	}
	if err := json.Unmarshal(output, &d); err != nil {
		return d, driver.Mark(fmt.Errorf("cannot understand qemu-img's description of the image: %w", err), driver.ErrRejected)
	}
	return d, nil
}

// describeFile says nothing of a file that qemu-img cannot open. An empty format is guessed.
func describeFile(g *driver.Generation, path string, format Format) description {
	args := []string{"--force-share"}
	if format != "" {
		args = append(args, "-f", string(format))
	}
	d, _ := describe(g, nil, append(args, path)...)
	return d
}
