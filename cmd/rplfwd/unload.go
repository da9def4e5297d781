package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"rplfwd/internal/config"
	"rplfwd/internal/daemon"
)

func init() { commands = append(commands, unloadCommand) }

func unloadCommand(e *env) *cobra.Command {
	return withConfig(&cobra.Command{
		Use:   "unload -c FILE",
		Short: "Stop the forwarding that has outlived the daemon",
		Long: "Remove all that a stopped daemon has left in the kernel: the XDP program, its pins and\n" +
			"the TUN device. The state file stays.",
		Example: "  sudo rplfwd unload -c root.toml",
	}, func(_ *cobra.Command, _ string, cfg *config.Config) error {
		wasPinned, err := daemon.Unload(cfg)
		switch {
		case errors.Is(err, os.ErrPermission) && !e.root:
			return fmt.Errorf("%w; run rplfwd as root", err)
		case err != nil:
			return err
		case wasPinned:
			_, err = fmt.Fprintln(e.stdout, "unloaded", cfg.PinDir)
		default:
			_, err = fmt.Fprintln(e.stdout, "nothing is pinned in", cfg.PinDir)
		}
		return err
	})
}
