package disk

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestADeviceGoesByItsOwnIDOrElseByItsNumber(t *testing.T) {
	for _, c := range []struct{ entry, value, name string }{
		{"dm/uuid", "LVM-abc\n", "dm:LVM-abc"},
		{"md/uuid", "0a-0b\n", "md:0a-0b"},
		{"wwid", "eui.01\n", "wwid:eui.01"},
		{"device/wwid", "t10.ATA   disk  7\n", "wwid:t10.ATA disk 7"},
		{"dm/uuid", "\n", ""},
		{"md/uuid", "0000-0000\n", ""},
	} {
		dir := t.TempDir() + "/"
		if os.MkdirAll(filepath.Dir(dir+c.entry), 0o700) != nil || os.WriteFile(dir+c.entry, []byte(c.value), 0o600) != nil {
			t.Fatal("cannot describe the device")
		}
		k := sysfs(dir).identifyWhole(-1, 5)
		byNumber := strings.HasPrefix(k.Name, "number:0:5:") && k.stampID == ""
		if c.name == "" && !byNumber || c.name != "" && (k.Name != c.name || k.stampID != "device:"+c.name) {
			t.Errorf("%+v: %+v", c, k)
		}
	}
}
