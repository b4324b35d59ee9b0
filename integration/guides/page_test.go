package guides

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"nbdcpy/integration/internal/testbed"
)

var shellBlock = regexp.MustCompile("(?ms)^```sh\n(.*?)^```$")

// pageCommands returns the blocks of shell commands in one section of a page in docs/.
func pageCommands(b *testbed.Bed, page, heading string) (blocks []string) {
	b.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", page))
	b.Must(err)
	_, section, _ := strings.Cut(string(text), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range shellBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		b.Fatalf("%s has no commands under %q", page, heading)
	}
	return blocks
}
