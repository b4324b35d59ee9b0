package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnUpdateReplacesOnlyTheRowsOfItsWorkloads(t *testing.T) {
	text := func(figures ...row) string {
		times := table{timesLayout, []row{{"tls", "nbdcpy", "3.10 s", "", "", "3", "", ""}}}
		return "Before\n\n" + table{layout: wideLayout}.String() + "\n" + times.String() + "\n" + table{figuresLayout, figures}.String() + "\nAfter\n"
	}
	figure := func(workload, value string) row { return row{workload, "time", value, ""} }
	path := filepath.Join(t.TempDir(), "page.md")
	before := text(figure("retired", "1 s"), figure("sync", "2 s"), figure("sync", "3 s"), figure("scale", "4 s"))
	if err := os.WriteFile(path, []byte(before), 0o600); err != nil {
		t.Fatal(err)
	}
	fresh := []row{figure("serve-cold", "5 s"), figure("sync", "6 s")}
	if err := updatePage(path, []table{{layout: timesLayout}, {figuresLayout, fresh}}); err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile(path); string(got) != text(fresh[1], fresh[0], figure("scale", "4 s")) {
		t.Errorf("the page:\n%s", got)
	}
	if drawn, _ := os.ReadFile(strings.TrimSuffix(path, "md") + "svg"); !strings.Contains(string(drawn), "3.10 s") {
		t.Errorf("the chart lacks the row that was kept:\n%s", drawn)
	}
}

func TestTheDocsHaveEveryTable(t *testing.T) {
	if _, err := readPage("../../docs/benchmarks.md"); err != nil {
		t.Error(err)
	}
}
