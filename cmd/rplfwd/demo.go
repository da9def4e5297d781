package main

import (
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"rplfwd/internal/demo"
)

func init() { commands = append(commands, demoCommand) }

func demoCommand(e *env) *cobra.Command {
	options := demo.Options{Out: e.stdout}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Build a mesh in namespaces and send traffic through it",
		Long: `Build a mesh in network namespaces, send ping, UDP, TCP, multicast and anycast
through it, and show what happened. It needs root, touches none of this machine's
interfaces, and leaves nothing behind.`,
		Example: "  sudo rplfwd demo\n  sudo rplfwd demo --keep --pcap mesh.pcap",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if !e.root {
				return errors.New("the demo needs root, to make network namespaces and load XDP programs; run: sudo rplfwd demo")
			}
			if options.Binary, err = os.Executable(); err != nil {
				return err
			}
			// Clean up however often Ctrl-C comes, and when the terminal or a pipe is closed.
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
			defer stop()
			return demo.Run(ctx, options)
		},
	}
	cmd.Flags().BoolVar(&options.Keep, "keep", false, "leave the mesh up until Ctrl-C")
	cmd.Flags().StringVar(&options.Pcap, "pcap", "", "write every frame of every link to this `FILE`")
	return cmd
}
