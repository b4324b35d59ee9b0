package export

import (
	"crypto/rand"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/nbd"
)

func TestInsecureGetsAWarningWhereItIsNotNeeded(t *testing.T) {
	for socket, needless := range map[string]bool{filepath.Join(t.TempDir(), "s"): true, "@nbdcpy-test-" + rand.Text(): false} {
		var said string
		e, err := Bind(Config{Address: nbd.URI{Socket: socket}, Insecure: true, Warn: func(format string, args ...any) { said += fmt.Sprintf(format, args...) }})
		if err != nil {
			t.Fatal(err)
		}
		if e.Close(); strings.Contains(said, "--insecure has no effect") != needless {
			t.Errorf("%s: %q", socket, said)
		}
	}
}
