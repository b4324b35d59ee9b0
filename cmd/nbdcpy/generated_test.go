package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nbdcpy/cmd/internal/completion"
	"nbdcpy/cmd/internal/manual"
)

func TestEveryVerbAndFlagIsInEachCompletionTheManualAndTheDocs(t *testing.T) {
	app := newParser().Model.Node
	docs, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	texts := map[string]string{"docs": string(docs), "manual": strings.NewReplacer(`\-`, "-", `\fB`, "").Replace(manual.Page(app, "1", topics()))}
	for _, shell := range []string{"bash", "zsh", "fish"} {
		texts[shell] = strings.ReplaceAll(completion.Script(app, shell), " -l ", " --")
	}
	for name, text := range texts {
		for _, verb := range app.Children {
			if !verb.Hidden && !strings.Contains(text, verb.Name) {
				t.Errorf("%s lacks %s", name, verb.Name)
			}
			for _, flag := range verb.Flags {
				if !regexp.MustCompile("--" + flag.Name + `[^a-z-]`).MatchString(text) {
					t.Errorf("%s lacks --%s", name, flag.Name)
				}
			}
		}
	}
}

func TestBashCompletesVerbsFlagsValuesAndFiles(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "my disk.img"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	script := completion.Script(newParser().Model.Node, "bash") + `COMP_WORDS=(nbdcpy "$@") COMP_CWORD=$#; _nbdcpy; IFS=,; echo "${COMPREPLY[*]}"`
	for line, want := range map[string]string{
		"st": "status,stop", "status --wa": "--watch,--wait", "--no-c": "--no-clobber", "resume --engine p": "portable",
		"run --offload = a": "auto,always", "run my": "my disk.img", "completion f": "fish", "stop my": "", "--rate my": "",
	} {
		cmd := exec.Command("bash", append([]string{"-c", script, "bash"}, strings.Fields(line)...)...)
		cmd.Dir = dir
		if got, err := cmd.CombinedOutput(); err != nil || string(got) != want+"\n" {
			t.Errorf("%s: got %q, %v; want %q", line, got, err, want)
		}
	}
}

func TestHelpTextCannotBecomeARoffRequest(t *testing.T) {
	page := manual.Page(newParser().Model.Node, "1", []manual.Topic{{Title: "Odd", Text: ".so file\n'br \\fB"}})
	if want := "\\&.so file\n\\(aqbr \\efB\n"; !strings.HasSuffix(page, want) {
		t.Errorf("the page ends in %q", page[len(page)-len(want):])
	}
}
