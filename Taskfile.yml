version: "3"

tasks:
  build:
    desc: Build a static ./nbdcpy
    env:
      CGO_ENABLED: "0"
    cmd: go build -o nbdcpy ./cmd/nbdcpy

  test:
    desc: Install missing servers and run every test
    cmd: bash integration/test.sh {{.CLI_ARGS}}

  lint:
    desc: Run gofmt, go vet and golangci-lint
    cmd: bash .ci/lint

  bench:
    desc: Time nbdcpy beside its peers (task bench -- -h lists the workloads)
    env:
      CGO_ENABLED: "0"
    cmds:
      - bash integration/test.sh --install-only
      - go run ./integration/bench {{.CLI_ARGS}}

  package:
    desc: Build the archives and the Debian package in dist/
    cmd: bash .ci/package {{.CLI_ARGS}}
