package guides

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"nbdcpy/integration/internal/testbed"
)

var shellBlock = regexp.MustCompile("(?ms)^```sh\n(.*?)^```$")

const (
	docs = "../../docs"
	// opening stands for the part of a page before its first section.
	opening = ""
)

// page returns the text of a page, whose name starts from docs/.
func page(b *testbed.Bed, name string) string {
	b.Helper()
	text, err := os.ReadFile(filepath.Join(docs, name))
	b.Must(err)
	return string(text)
}

// pageCommands returns the blocks of shell commands in one section of a page.
func pageCommands(b *testbed.Bed, name, heading string) (blocks []string) {
	b.Helper()
	section := page(b, name)
	if heading != opening {
		_, section, _ = strings.Cut(section, "\n## "+heading+"\n")
	}
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range shellBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		b.Fatalf("%s has no commands under %q", name, heading)
	}
	return blocks
}

// typed starts all the commands of one section.
func typed(b *testbed.Bed, name, heading string) *testbed.Process {
	b.Helper()
	return b.Shell(strings.Join(pageCommands(b, name, heading), ""))
}
