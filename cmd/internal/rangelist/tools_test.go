package rangelist

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// shell runs a script in dir, and returns its standard output.
func shell(t *testing.T, dir, script string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin; "+script)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return string(out)
}

func TestWhatThinDeltaPrints(t *testing.T) {
	const blocks, sectors = 500, 384 // a pool's blocks need not be a power of two
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 0))
	changed, mapped, second := make([]bool, blocks), make([]bool, blocks), make([]bool, blocks)
	var devices [2]string
	var place [2]int // in the pool, in units of blocks; 0 is unmapped
	for block := range blocks {
		if random.IntN(3) == 0 {
			place = [2]int{random.IntN(3), random.IntN(3)}
		}
		changed[block], mapped[block], second[block] = place[0] != place[1], place != [2]int{}, place[1] != 0
		for i, p := range place {
			if p != 0 {
				devices[i] += fmt.Sprintf(`<single_mapping origin_block="%d" data_block="%d" time="0"/>`, block, p*blocks+block)
			}
		}
	}
	pool := fmt.Sprintf(`<superblock uuid="" time="0" transaction="0" data_block_size="%d" nr_data_blocks="%d">`, sectors, 3*blocks)
	for i, mappings := range devices {
		pool += fmt.Sprintf(`<device dev_id="%d" mapped_blocks="%d" transaction="0" creation_time="0" snap_time="0">%s</device>`,
			i+1, strings.Count(mappings, "<"), mappings)
	}
	if err := os.WriteFile(filepath.Join(dir, "pool.xml"), []byte(pool+"</superblock>"), 0o600); err != nil {
		t.Fatal(err)
	}
	shell(t, dir, "truncate -s 8M metadata; thin_restore -q -i pool.xml -o metadata")

	for _, flag := range []string{"", "--verbose"} {
		delta := shell(t, dir, "thin_delta --snap1 1 --snap2 2 metadata "+flag)
		expect(t, strings.NewReader(delta), Changed, spansOf(changed, sectors*512))
		expect(t, strings.NewReader(delta), Used, spansOf(mapped, sectors*512))
		itself := shell(t, dir, "thin_delta --snap1 2 --snap2 2 metadata "+flag)
		expect(t, strings.NewReader(itself), Changed, nil)
		expect(t, strings.NewReader(itself), Used, spansOf(second, sectors*512))
	}
	if _, err := Read(strings.NewReader(shell(t, dir, "thin_dump metadata")), Changed, dir); err == nil || !strings.Contains(err.Error(), "thin_dump") {
		t.Errorf("thin_dump's output: %v", err)
	}
}

func TestWhatPartcloneWrites(t *testing.T) {
	const blocks, blockBytes, offset = 16384, 4096, 256
	dir := t.TempDir()
	groups := shell(t, dir, "truncate -s 64M disk; mkfs.ext4 -qF -b 4096 -g 2048 disk; dumpe2fs disk")
	used := make([]bool, offset+blocks)
	for i := range blocks {
		used[offset+i] = true
	}
	for _, line := range regexp.MustCompile(`(?m)^  Free blocks: .*`).FindAllString(groups, -1) {
		for _, free := range regexp.MustCompile(`(\d+)(?:-(\d+))?`).FindAllStringSubmatch(line, -1) {
			first, _ := strconv.Atoi(free[1])
			last, _ := strconv.Atoi(free[2])
			clear(used[offset+first : offset+max(first, last)+1])
		}
	}
	for flag, want := range map[string][]bool{"": used[offset:], fmt.Sprint("--offset_domain=", offset*blockBytes): used} {
		domain := shell(t, dir, "partclone.ext4 -q -L log --domain -s disk -O map "+flag+" >&2; cat map")
		l := expect(t, strings.NewReader(domain), Used, spansOf(want, blockBytes))
		if l.Ranges < 3 || l.End != int64(len(want))*blockBytes {
			t.Errorf("%d ranges, up to %d, in\n%s", l.Ranges, l.End, domain)
		}
		for n := range len(domain) - 1 {
			if _, err := Read(strings.NewReader(domain[:n]), Used, dir); err == nil {
				t.Errorf("%q is accepted", domain[:n])
			}
		}
	}
}
