package main

import (
	"errors"

	"github.com/spf13/cobra"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
)

func init() { commands = append(commands, setCommand) }

func setCommand(*env) *cobra.Command {
	values := map[string][]string{
		control.KeyEngine:      {"xdp", "afxdp"},
		control.KeyCompression: {"on", "off"},
		control.KeyRPIType:     {"0x23", "0x63"},
	}
	cmd := &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Change a running router",
		Long: `Change a running router, until it restarts.

  engine       xdp | afxdp   XDP first, or every frame through the Go loop
  compression  on | off      RFC 8138 headers, in every instance of a root
  rpi-type     0x23 | 0x63   the RPI's option type, in every instance of a root`,
		Example: "  rplfwd set compression on",
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) (choices []string, _ cobra.ShellCompDirective) {
			switch len(args) {
			case 0:
				choices = []string{control.KeyEngine, control.KeyCompression, control.KeyRPIType}
			case 1:
				choices = values[args[0]]
			}
			return choices, cobra.ShellCompDirectiveNoFileComp
		},
	}
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) != 2 || values[args[0]] == nil {
			return errors.New("set takes engine, compression or rpi-type, and a value; see rplfwd set --help")
		}
		return client.Set(cmd.Context(), args[0], args[1])
	}
	return cmd
}

// clientFlag gives cmd and its subcommands --socket.
func clientFlag(cmd *cobra.Command) *control.Client {
	return (*control.Client)(cmd.PersistentFlags().String("socket", config.DefaultSocket, "the `PATH` of the daemon's control socket"))
}
