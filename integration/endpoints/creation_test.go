package endpoints

import (
	"slices"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAnImageIsCreatedWithItsOptions(t *testing.T) {
	for _, c := range []struct{ format, flags, shown string }{
		{"qcow2", "-o cluster_size=256k -o lazy_refcounts=on", "cluster_size: 262144"},
		{"vmdk", "-o subformat=streamOptimized", "streamOptimized"},
		{"vhdx", "-o block_size=1M,subformat=fixed", "cluster_size: 1048576"},
		{"vpc", "-o subformat=fixed", "8388608 bytes"},
	} {
		testbed.Case(t, c.format, func(b *testbed.Bed) {
			raw, image := b.Mixed(8*MiB), b.Path(".image")
			args := slices.Concat([]string{"--resume", "-O", c.format}, strings.Fields(c.flags), []string{raw, image})
			b.Run(testbed.OK, "run", args...)
			b.Tool("qemu-img", "compare", "-f", "raw", "-F", c.format, raw, image)
			if info := b.Tool("qemu-img", "info", "-f", c.format, image); !strings.Contains(info, c.shown) || c.format == "vpc" && b.Size(image) != 8*MiB+512 {
				b.Errorf("the options are not met:\n%s", info)
			}
			b.Run(testbed.OK, "run", args...)
			b.Run(testbed.Refused, "resume", "-o", "nocow=on").Says("for a new job")
		})
	}
}

func TestResumeCreatesTheImageWithTheJobsOptions(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, tools := b.Mixed(8*MiB), b.Path(".vhd"), t.TempDir()
	path := strings.TrimSpace(b.Tool("sh", "-c", "echo $PATH"))
	b.Program(tools, "qemu-img", `case "$*" in *.vhd*) exit 1;; esac; PATH=${PATH#*:} exec qemu-img "$@"`)
	b.Setenv("PATH", tools+":"+path)
	b.Run(testbed.Unfinished, "run", "-O", "vhd", "-o", "subformat=fixed", raw, image)
	b.Setenv("PATH", path)
	b.Run(testbed.OK, "resume")
	if size := b.Size(image); size != 8*MiB+512 {
		b.Errorf("an image of %d bytes is not a fixed VHD", size)
	}
}

func TestAnImageThatCannotBeMadeAsAskedIsRefusedBeforeThereIsAJob(t *testing.T) {
	b := testbed.Parallel(t)
	small, huge, image := b.Dense(MiB), b.Blank(3<<40), b.Path(".image")
	for _, c := range []struct{ source, flags, reason string }{
		{small, "-o cluster_size=64k", "needs -O"},
		{small, "-O raw -o preallocation=full", "needs -O"},
		{small, "-O qcow2 -o colour=red", "Invalid parameter 'colour'"},
		{small, "-O qcow2 -o cluster_size=3 -o compat=1.1", "power of two"},
		{small, "-O qcow2 -o help", "NAME=VALUE"},
		{small, "-O qcow2 -o size=1G", "size of the copy"},
		{small, "-O qcow2 -o backing_file=base", "whole disk"},
		{small, "-O qcow2 -o data_file=data", "one file"},
		{small, "-O qcow2 -o encrypt.format=luks", "no key"},
		{small, "-O vmdk -o subformat=monolithicFlat", "one file"},
		{huge, "-O vhd", "at most"},
		{huge, "-O vmdk", "at most"},
		{huge, "-O qcow2 -o cluster_size=512", "at most 137438953472"},
	} {
		b.Run(testbed.Refused, "run", append(strings.Fields(c.flags), c.source, image)...).Says(c.reason)
		if _, found := b.TryStatus(); found || testbed.Exists(image) {
			b.Fatalf("%s has left a job or an image", c.flags)
		}
	}
	b.Tool("qemu-img", "create", "-f", "qcow2", image, "1M")
	b.Run(testbed.Refused, "run", "-O", "qcow2", "-o", "cluster_size=4k", small, image).Says("exists")
}
