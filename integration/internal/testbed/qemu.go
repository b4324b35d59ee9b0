package testbed

import (
	"encoding/json"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"
)

// QEMU is a real VM. The test has a monitor of its own.
type QEMU struct {
	*Process
	// Socket is the monitor for nbdcpy, and URI is qmp:// with that.
	Socket, URI string

	bed     *Bed
	args    []string
	own     string
	monitor net.Conn
	answers *json.Decoder
}

// Args are the arguments of a command of QMP.
type Args = map[string]any

// Drive returns QEMU's arguments for a virtio disk.
func Drive(name, format, file string) []string {
	return []string{"-drive", fmt.Sprintf("if=virtio,id=%s,format=%s,discard=unmap,file=%s", name, format, file)}
}

// QEMU starts a PC with these further arguments. It boots from the first disk: see Bootable.
func (b *Bed) QEMU(args ...[]string) *QEMU {
	b.Helper()
	q := &QEMU{bed: b, Socket: b.Path(".qmp"), own: b.Path(".qmp")}
	q.URI = "qmp://" + q.Socket
	q.args = append(strings.Fields("-accel tcg,tb-size=8 -m 16 -nodefaults -display none"), slices.Concat(args...)...)
	for _, socket := range []string{q.Socket, q.own} {
		q.args = append(q.args, "-qmp", "unix:"+socket+",server=on,wait=off")
	}
	q.Start()
	return q
}

// Start starts it again, once it has ended.
func (q *QEMU) Start() {
	q.bed.Helper()
	q.Process = q.bed.Launch(q.bed.Command("qemu-system-x86_64", q.args...))
	q.Until("QEMU's monitor", func() bool {
		var err error
		q.monitor, err = net.Dial("unix", q.own)
		return err == nil
	})
	monitor := q.monitor
	q.bed.Cleanup(func() { _ = monitor.Close() })
	q.answers = json.NewDecoder(monitor)
	q.Do("qmp_capabilities", nil)
}

// Try runs a command, and decodes what it returns into result, unless that is nil.
func (q *QEMU) Try(command string, args Args, result any) error {
	request := Args{"execute": command}
	if args != nil {
		request["arguments"] = args
	}
	_ = q.monitor.SetDeadline(time.Now().Add(Patience))
	err := json.NewEncoder(q.monitor).Encode(request)
	for err == nil {
		var answer struct{ Return, Error json.RawMessage }
		switch err = q.answers.Decode(&answer); {
		case answer.Error != nil:
			return fmt.Errorf("%s: %s", command, answer.Error)
		case answer.Return != nil && result != nil:
			return json.Unmarshal(answer.Return, result)
		case answer.Return != nil:
			return nil
		}
	}
	return fmt.Errorf("%s: %w; QEMU said: %s", command, err, tail(q.Output()))
}

// Do runs a command that must succeed, and returns the JSON of its answer.
func (q *QEMU) Do(command string, args Args) string {
	q.bed.Helper()
	var answer json.RawMessage
	q.bed.Must(q.Try(command, args, &answer))
	return string(answer)
}

// State is "running", "paused", "shutdown" or another of QEMU's.
func (q *QEMU) State() string {
	q.bed.Helper()
	var answer struct{ Status string }
	q.bed.Must(q.Try("query-status", nil, &answer))
	return answer.Status
}

// ioFailure matches what qemu-io prints on QEMU's own output, and not the "Unable to write to socket" that follows an NBD client's leaving.
var ioFailure = regexp.MustCompile(`(read|write|discard|verification) failed([^:]|: [^U])`)

// IO runs a command of qemu-io where the guest's requests for a drive or device enter QEMU.
func (q *QEMU) IO(disk, format string, args ...any) {
	q.bed.Helper()
	var drives []struct{ Device, Qdev string }
	q.bed.Must(q.Try("query-block", nil, &drives))
	for _, d := range drives {
		if d.Device == disk || d.Qdev == disk || strings.Contains(d.Qdev, "/"+disk+"/") {
			line := fmt.Sprintf("qemu-io -d %s %q", d.Qdev, fmt.Sprintf(format, args...))
			if said := q.Do("human-monitor-command", Args{"command-line": line}); said != `""` || ioFailure.MatchString(q.Output()) {
				q.bed.Fatalf("%s: %s %s", line, said, tail(q.Output()))
			}
			return
		}
	}
	q.bed.Fatalf("QEMU has no disk %s", disk)
}

// Write fills a range of a disk with one byte, as the guest would.
func (q *QEMU) Write(disk string, fill byte, offset, length int64) {
	q.bed.Helper()
	q.IO(disk, "write -q -P %d %d %d", fill, offset, length)
}

// AwaitWrites waits until a guest that counts has written some more, and fails if any request of its has.
func (q *QEMU) AwaitWrites() {
	q.bed.Helper()
	writes := func() (total int64) {
		var drives []struct {
			Stats struct {
				Writes int64 `json:"wr_operations"`
				Failed int64 `json:"failed_wr_operations"`
			}
		}
		q.bed.Must(q.Try("query-blockstats", nil, &drives))
		for _, d := range drives {
			if total += d.Stats.Writes; d.Stats.Failed > 0 {
				q.bed.Fatalf("%d of the guest's writes have failed", d.Stats.Failed)
			}
		}
		if state := q.State(); state != "running" {
			q.bed.Fatalf("the guest is in the state %s", state)
		}
		return total
	}
	before := writes()
	q.Until("the guest to write", func() bool { return writes() >= before+2 })
}

// Leftovers returns QEMU's answers that name anything of nbdcpy's.
func (q *QEMU) Leftovers() (answers string) {
	q.bed.Helper()
	for command, args := range map[string]Args{
		"query-named-block-nodes": {"flat": true}, "query-block-exports": nil, "query-fdsets": nil, "qom-list": {"path": "/objects"},
	} {
		if command == "query-fdsets" && q.State() != "running" {
			continue // QEMU closes those that have been removed only while the guest runs
		}
		if answer := q.Do(command, args); strings.Contains(answer, `"nbdcpy-`) {
			answers += command + ": " + answer + "\n"
		}
	}
	return answers
}
