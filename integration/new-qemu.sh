#!/usr/bin/env bash
# Prints the path of a qemu-nbd that has extended headers, which came with QEMU 8.2.
# On Debian 12 it unpacks the one of bookworm-backports into the user's cache. The
# system's packages and apt's own lists stay as they are.
set -euo pipefail

recent() {
	local version
	version=$("$1" --version | awk 'NR == 1 { print $2 }') &&
		printf '8.2\n%s\n' "$version" | sort -CV
} 2>/dev/null

cache=${XDG_CACHE_HOME:-$HOME/.cache}/nbdcpy
kept=$cache/qemu-nbd-backports
for program in "$(command -v qemu-nbd)" "$kept"; do
	if recent "$program"; then
		echo "$program"
		exit
	fi
done

grep -qx VERSION_CODENAME=bookworm /etc/os-release
mkdir -p "$cache"
work=$(mktemp -d "$cache/qemu.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p lists/partial
echo 'deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] http://deb.debian.org/debian bookworm-backports main' >sources.list
apt=(timeout 30 apt-get -qq -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=-
	-o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
"${apt[@]}" update >&2
"${apt[@]}" download qemu-utils/bookworm-backports >&2
dpkg-deb --extract qemu-utils_*.deb .
recent usr/bin/qemu-nbd # it needs no library that the stock one lacks
mv usr/bin/qemu-nbd "$kept"
echo "$kept"
