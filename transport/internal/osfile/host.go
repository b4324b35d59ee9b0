package osfile

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"os"
	"sync"
)

// Host is transport.ThisHost. The machine's id is meant to stay private, so only a
// keyed hash of it leaves this function. A machine without one goes by its name.
var Host = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/etc/machine-id")
	if id = bytes.TrimSpace(id); len(id) == 0 {
		name, _ := os.Hostname()
		id = []byte(name)
	}
	mac := hmac.New(sha256.New, id)
	mac.Write([]byte("nbdcpy"))
	return fmt.Sprintf("%.8x", mac.Sum(nil))
})

// Boot names the running kernel, and is empty where that cannot be told.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(bytes.TrimSpace(id))
}
