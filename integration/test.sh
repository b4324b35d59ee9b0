#!/usr/bin/env bash
# Installs the Debian packages that the tests need, if any are missing, and runs
# every test. Arguments go to `go test`. With --install-only it runs no tests, and
# with --race-all every one of them has nbdcpy under the race detector.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PATH:/usr/sbin:/sbin

# Each is a file or a command, and the package that has it.
needs=(
	/usr/include/stdio.h:libc6-dev
	/usr/bin/time:time
	/usr/lib/openssh/sftp-server:openssh-sftp-server
	/usr/sbin/sshd:openssh-server
	curl:curl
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
	nft:nftables
	parallel:parallel
	partclone.ext4:partclone
	qemu-nbd:qemu-utils
	qemu-system-x86_64:qemu-system-x86
	rsync:rsync
	sfdisk:fdisk
	socat:socat
	ssh:openssh-client
	sshfs:sshfs
	sudo:sudo
	thin_delta:thin-provisioning-tools
	virsh:libvirt-clients
	xz:xz-utils
	zsh:zsh
	zstd:zstd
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
	apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 -o Acquire::Retries=3)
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
CGO_ENABLED=1 go build "${race[@]}" -o bin/race/nbdcpy ./cmd/nbdcpy
CGO_ENABLED=0 go build -o bin/static/nbdcpy ./cmd/nbdcpy

# The packages that drive a binary, the longest first. The detector makes each start
# of nbdcpy cost ten times as much, so it watches those with the most goroutines.
mapfile -t drivers < <(grep -l 'testbed\.Main(' integration/*/*_test.go | xargs dirname | sed 's|^|nbdcpy/|')
drivers=(nbdcpy/integration/faults "${drivers[@]}")
watched=(nbdcpy/integration/jobs nbdcpy/integration/serving)
if [[ ${1-} == --race-all ]]; then
	watched=("${drivers[@]}")
	shift
fi
without() { grep -vxFf <(printf '%s\n' "$@") || true; }
mapfile -t others < <(go list ./... | without "${drivers[@]}" nbdcpy/integration/sim)
mapfile -t plain < <(printf '%s\n' "${drivers[@]}" | without "${watched[@]}")

# The test cache does not see changes to the binary, and .ci/lint runs vet.
test=(go test -count=1 -vet=off -timeout 15m)
status=0
CGO_ENABLED=1 "${test[@]}" "${race[@]}" "${others[@]}" "$@" || status=$?
# In the drivers themselves, and in the simulator's one goroutine, the detector would only cost time.
CGO_ENABLED=0 TESTBED_BINARY=$PWD/bin/race/nbdcpy "${test[@]}" "${watched[@]}" "$@" || status=$?
CGO_ENABLED=0 TESTBED_BINARY=$PWD/bin/static/nbdcpy "${test[@]}" "${plain[@]}" nbdcpy/integration/sim "$@" || status=$?
exit "$status"
