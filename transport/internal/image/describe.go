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
	BackingPath   string `json:"full-backing-filename"`
	BackingFormat Format `json:"backing-filename-format"`
	Specific      struct {
		Data struct {
			DataFile string `json:"data-file"`
			Extents  []struct {
				Path   string `json:"filename"`
				Format string `json:"format"`
				Size   int64  `json:"virtual-size"`
			} `json:"extents"`
		} `json:"data"`
	} `json:"format-specific"`
}

// describe asks about a local image. An empty format is guessed.
func describe(g *driver.Generation, path string, format Format) (d description, err error) {
	argv := []string{"qemu-img", "info", "--output=json", "--force-share"}
	if format != "" {
		argv = append(argv, "-f", string(format))
	}
	output, err := subprocess.Run(g, subprocess.Command{Argv: append(argv, path)})
	if err != nil {
		return d, err
	}
	if err := json.Unmarshal(output, &d); err != nil {
		return d, driver.Mark(fmt.Errorf("cannot understand qemu-img's description of the image: %w", err), driver.ErrRejected)
	}
	return d, nil
}
