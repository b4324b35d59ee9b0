#!/usr/bin/env bash
# Installs the Debian packages that the tests need, if any are missing, and runs
# every test with the race detector. Arguments go to `go test`.
# With --install-only it runs no tests.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PATH:/usr/sbin:/sbin

# Each is a file or a command, and the package that has it.
needs=(
	/usr/include/stdio.h:libc6-dev
	/usr/bin/time:time
	/usr/lib/openssh/sftp-server:openssh-sftp-server
	fio:fio
	fish:fish
	gcc:gcc
	git:git
	groff:groff-base
	losetup:mount
	man:man-db
	mkfs.ext4:e2fsprogs
	mkfs.xfs:xfsprogs
	nbd-server:nbd-server
	nbdcopy:libnbd-bin
	nbdkit:nbdkit
	parallel:parallel
	qemu-nbd:qemu-utils
	sshfs:sshfs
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

# The test cache does not see changes to the binary that end-to-end tests build.
CGO_ENABLED=1 go test -race -count=1 -timeout 12m ./... "$@"
# Under the race detector the simulator has time for few of its seeds.
CGO_ENABLED=0 exec go test -count=1 -timeout 5m ./integration/sim -run Promises "$@"
