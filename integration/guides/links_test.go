package guides

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

var (
	codeBlock   = regexp.MustCompile("(?ms)^```.*?^```$")
	localLink   = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	headingLine = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names by which a page's headings are linked to.
func anchors(text string) (names []string) {
	for _, heading := range headingLine.FindAllStringSubmatch(codeBlock.ReplaceAllString(text, ""), -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return names
}

func TestEveryLinkLeadsSomewhereAndEveryPageIsInTheIndex(t *testing.T) {
	b := testbed.Parallel(t)
	paths, err := filepath.Glob(filepath.Join(docs, "*.md"))
	b.Must(err)
	names := []string{readme, "../integration/README.md"}
	for _, path := range paths {
		name := filepath.Base(path)
		names = append(names, name)
		if name != "README.md" && !strings.Contains(page(b, "README.md"), "]("+name+")") {
			b.Errorf("the index lacks %s", name)
		}
	}
	for _, name := range names {
		for _, link := range localLink.FindAllStringSubmatch(codeBlock.ReplaceAllString(page(b, name), ""), -1) {
			target, anchor := name, link[2]
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(name), link[1])
			}
			if !testbed.Exists(filepath.Join(docs, target)) || anchor != "" && !slices.Contains(anchors(page(b, target)), anchor) {
				b.Errorf("%s has a dead link: %s", name, link[0])
			}
		}
	}
}
