#!/usr/bin/env bash
# Installs the Debian packages that the tests need, if any are missing, and runs
# every test, with nbdcpy under the race detector. Arguments go to `go test`.
# With --install-only it runs no tests.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PATH:/usr/sbin:/sbin

# Each is a file or a command, and the package that has it.
needs=(
	/usr/include/stdio.h:libc6-dev
	/usr/bin/time:time
	/usr/lib/openssh/sftp-server:openssh-sftp-server
	/usr/sbin/sshd:openssh-server
	fio:fio
	fish:fish
	gcc:gcc
	git:git
	groff:groff-base
	ip:iproute2
	jq:jq
	libvirtd:libvirt-daemon
	losetup:mount
	man:man-db
	mkfs.ext4:e2fsprogs
	mkfs.xfs:xfsprogs
	nbd-server:nbd-server
	nbdcopy:libnbd-bin
	nbdkit:nbdkit
	parallel:parallel
	partclone.ext4:partclone
	qemu-nbd:qemu-utils
	qemu-system-x86_64:qemu-system-x86
	rsync:rsync
	socat:socat
	ssh:openssh-client
	sshfs:sshfs
	thin_delta:thin-provisioning-tools
	virsh:libvirt-clients
	xz:xz-utils
	zsh:zsh
)
missing=()
for need in "${needs[@]}"; do
	tool=${need%:*}
	[[ $tool == /* && -e $tool ]] || command -v "$tool" >/dev/null || missing+=("${need#*:}")
done

if ((${#missing[@]})); then
	if ! command -v apt-get >/dev/null; then
		echo "Install the equivalents of these Debian packages first: ${missing[*]}" >&2
		exit 1
	fi
	echo "Installing ${missing[*]}" >&2
	apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
	((EUID == 0)) || apt=(sudo "${apt[@]}")
	# One unreachable repository need not matter; if it does, the install says so.
	"${apt[@]}" update || true
	"${apt[@]}" install -y --no-install-recommends "${missing[@]}" </dev/null
fi
[[ ${1-} != --install-only ]] || exit 0

# Everything is compiled in two ways only: with the race detector, and static, as
# nbdcpy ships. The detector needs cgo, and the tag then spares compiling the C
# version of zstd, which the static build does not use either.
race=(-race -tags=pebblegozstd)
export TESTBED_BINARY=$PWD/bin/race/nbdcpy
CGO_ENABLED=1 go build "${race[@]}" -o "$TESTBED_BINARY" ./cmd/nbdcpy

# The packages that drive that binary, the longest first, and then all the others.
mapfile -t drivers < <(grep -l 'testbed\.Main(' integration/*/*_test.go | xargs dirname | sed 's|^|nbdcpy/|')
drivers=(nbdcpy/integration/faults "${drivers[@]}")
others=$(go list ./... | grep -vxFf <(printf '%s\n' "${drivers[@]}"))
mapfile -t others <<<"$others"

# The test cache does not see changes to the binary, and .ci/lint runs vet.
test=(go test -count=1 -vet=off -timeout 12m)
status=0
CGO_ENABLED=1 "${test[@]}" "${race[@]}" "${others[@]}" "$@" || status=$?
# The detector watches nbdcpy. In the drivers it would only slow images and links.
CGO_ENABLED=0 "${test[@]}" "${drivers[@]}" "$@" || status=$?
# Under the race detector the simulator has time for few of its seeds.
CGO_ENABLED=0 "${test[@]}" -timeout 5m ./integration/sim -run Promises "$@" || status=$?
exit "$status"
