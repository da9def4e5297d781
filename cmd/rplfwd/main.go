// Rplfwd is a RPL router for Linux. Run `rplfwd help` for its commands.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// An env is all that a command knows of its process, so that tests can run it
// in theirs.
type env struct {
	stdout, stderr io.Writer
	root           bool // whether it runs as root
}

// commands makes the subcommands. The file of each adds it in an init function.
var commands []func(*env) *cobra.Command

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A later signal ends the process at once. One that follows closely does not,
	// since timeout and sudo can deliver the first one twice.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })
	os.Exit(execute(ctx, &env{stdout: os.Stdout, stderr: os.Stderr, root: os.Geteuid() == 0}, os.Args[1:]...))
}

// execute runs a command line and returns its exit status. ctx ends on a signal.
func execute(ctx context.Context, e *env, args ...string) int {
	top := &cobra.Command{
		Use:           "rplfwd",
		Short:         "A RPL router for Linux",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	for _, command := range commands {
		top.AddCommand(command(e))
	}
	top.SetArgs(append([]string{}, args...)) // With nil, cobra would read os.Args.
	top.SetOut(e.stdout)
	top.SetErr(e.stderr)
	top.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	err := top.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	for line := range strings.Lines(strings.TrimSpace(err.Error()) + "\n") {
		if line != "\n" {
			fmt.Fprint(e.stderr, "rplfwd: ", line)
		}
	}
	return 1
}
