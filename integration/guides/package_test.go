package guides

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheDebianPackageHasTheBinaryItsManualCompletionsAndUnit(t *testing.T) {
	b := testbed.Parallel(t)
	scripts, err := filepath.Abs("../../.ci/packaging")
	b.Must(err)
	b.Setenv("DPKG_DEB_COMPRESSOR_TYPE", "none")
	b.Tool("bash", filepath.Join(scripts, "stage"), testbed.Binary(), testbed.Binary(), "tree")
	b.Tool("bash", filepath.Join(scripts, "deb"), "tree", "1.2.3", runtime.GOARCH, "nbdcpy.deb")
	b.Launch(b.Command("dpkg-deb", "--field", "nbdcpy.deb")).Expect(0).Says("Package: nbdcpy", `Version: 1\.2\.3`, "Architecture: "+runtime.GOARCH)
	b.Launch(b.Command("dpkg-deb", "--contents", "nbdcpy.deb")).Expect(0).Says(
		`-rwxr-xr-x root/root .* \./usr/bin/nbdcpy\n`, `^drwxr-xr-x root/root .* \./\n`)

	b.Tool("dpkg-deb", "--extract", "nbdcpy.deb", "root")
	b.Launch(b.Command("root/usr/bin/nbdcpy", "--version")).Expect(0).Says("^nbdcpy ")
	b.Launch(b.Command("man", "--local-file", "root/usr/share/man/man1/nbdcpy.1.gz")).Expect(0).Says("resume", "exit")
	for interpreter, script := range map[string]string{
		"bash": "bash-completion/completions/nbdcpy",
		"zsh":  "zsh/vendor-completions/_nbdcpy",
		"fish": "fish/vendor_completions.d/nbdcpy.fish",
	} {
		path := filepath.Join(b.Dir, "root/usr/share", script)
		b.Tool(interpreter, "-n", path)
		if text, err := os.ReadFile(path); err != nil || string(text) != b.Exec("completion", interpreter).Expect(testbed.OK).Stdout() {
			b.Errorf("%s is not what nbdcpy prints: %v", script, err)
		}
	}
	b.Launch(b.Command("cat", "root/usr/lib/systemd/system/nbdcpy@.service")).Expect(0).Says(
		"\nExecStart=nbdcpy resume ", "\nRestart=on-failure\n", "\nRestartPreventExitStatus=64 65 66\n", "\nWantedBy=multi-user.target")
}
