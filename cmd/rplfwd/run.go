package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"rplfwd/internal/config"
	"rplfwd/internal/daemon"
)

func init() { commands = append(commands, runCommand, checkCommand) }

func runCommand(e *env) *cobra.Command {
	return withConfig(&cobra.Command{
		Use:     "run -c FILE",
		Short:   "Run the router in the foreground",
		Long:    "Run the router in the foreground, until SIGTERM or Ctrl-C. SIGHUP reloads the file.",
		Example: "  sudo rplfwd run -c root.toml",
	}, func(cmd *cobra.Command, _ string, cfg *config.Config) error {
		var handler slog.Handler = slog.NewTextHandler(e.stderr, nil)
		if cfg.LogJSON {
			handler = slog.NewJSONHandler(e.stderr, nil)
		}
		return daemon.Run(cmd.Context(), cfg, slog.New(handler))
	})
}

func checkCommand(e *env) *cobra.Command {
	return withConfig(&cobra.Command{
		Use:     "check -c FILE",
		Short:   "Check a configuration file",
		Long:    "Check a configuration file, and name the line, key and cause of each mistake.",
		Example: "  rplfwd check -c root.toml",
	}, func(_ *cobra.Command, path string, cfg *config.Config) error {
		_, err := fmt.Fprintf(e.stdout, "%s: a valid %v\n", path, cfg.Signalling.Role)
		return err
	})
}

// withConfig makes cmd load the file that -c names, and then call run.
func withConfig(cmd *cobra.Command, run func(cmd *cobra.Command, path string, cfg *config.Config) error) *cobra.Command {
	path := cmd.Flags().StringP("config", "c", "", "the TOML `FILE` to read")
	_ = cmd.MarkFlagFilename("config", "toml") // It fails only for an unknown flag.
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *path == "" {
			return errors.New("name the configuration with -c FILE")
		}
		cfg, err := config.Load(*path)
		if err != nil {
			return err
		}
		return run(cmd, *path, cfg)
	}
	return cmd
}
