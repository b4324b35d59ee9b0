package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"nbdcpy/cmd/internal/demo"
	"nbdcpy/cmd/internal/exit"
)

type demoCommand struct{}

func (*demoCommand) Help() string {
	return `Serves a generated disk from built-in NBD servers, starts a real copy, kills it, cuts the destination's power, resumes, cuts the link under the resumed copy, and compares the result. It leaves nothing behind.`
}

func (*demoCommand) Run() error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	err := demo.Run(ctx, os.Stdout)
	if err != nil && ctx.Err() != nil {
		return exit.Relay(exit.Interrupted)
	}
	return err
}
