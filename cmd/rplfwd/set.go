package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
)

func init() { commands = append(commands, setCommand, getCommand, reloadCommand) }

// completionPatience keeps a daemon that is still starting from hanging the shell.
const completionPatience = 5 * time.Second

func setCommand(*env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Change a running router",
		Long: "Change a running router. The change outlasts a restart, until the file is\n" +
			"reloaded or that key is edited in it. Only active is different: a reload leaves\n" +
			"it alone, and a root starts active if its file says so or XDP is forwarding for it.\n\n" + describeSettings(),
		Example: "  rplfwd set compression on\n  rplfwd set rpi-type 0x63 --instance 1\n  rplfwd set port eth1 drained",
	}
	client, instance := clientFlag(cmd), instanceFlag(cmd)
	cmd.ValidArgsFunction = completeSetting(client, true)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return errors.New("set takes a key and a value; see rplfwd set --help")
		}
		setting, subject, rest, err := readSetting(args, *instance)
		if err != nil {
			return err
		}
		if len(rest) != 1 {
			return fmt.Errorf("say: rplfwd set %s %s", keyUsage(setting), strings.Join(valuesOf(setting), "|"))
		}
		return client.Do(cmd.Context(), control.Request{Command: control.CommandSet, Key: setting.Key, Subject: subject, Value: rest[0]})
	}
	return cmd
}

func getCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get [KEY]",
		Short: "Show the settings of a running router",
		Long: "Show the settings of a running router beside those of its file. A key that has\n" +
			"one value prints just that.\n\n" + describeSettings(),
		Example: "  rplfwd get\n  rplfwd get compression --instance 1\n  rplfwd get port eth1",
	}
	client, instance, asJSON := clientFlag(cmd), instanceFlag(cmd), jsonFlag(cmd)
	cmd.ValidArgsFunction = completeSetting(client, false)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		setting, subject, rest, err := readSetting(args, *instance)
		if err == nil && len(rest) > 0 {
			err = fmt.Errorf("say: rplfwd get %s", keyUsage(setting))
		}
		if err != nil {
			return err
		}
		rows, err := control.Show(cmd.Context(), *client, control.TopicSettings)
		if err != nil {
			return err
		}
		rows = slices.DeleteFunc(rows, func(s control.Setting) bool {
			return setting.Key != "" && s.Key != setting.Key || subject != "" && s.Subject != subject
		})
		switch {
		case len(rows) == 0:
			return errors.New("this node has no such setting; rplfwd get lists those that it has")
		case *asJSON:
			return printJSON(e.stdout, rows)
		case len(rows) == 1 && setting.Key != "":
			_, err = fmt.Fprintln(e.stdout, rows[0].Value)
			return err
		}
		t := newTable("KEY", "OF", "VALUE", "IN THE FILE")
		for _, s := range rows {
			t.add(s.Key, subjectOf(s), s.Value, s.File)
		}
		return printTables(e.stdout, []table{t})
	}
	return cmd
}

func reloadCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the edited configuration file",
		Long: `Have a running router read its file again, as SIGHUP does. It applies all of the
file, in place of whatever was set. If the file has a mistake, or a change that
needs a restart, it names the keys and changes nothing.`,
		Example: "  rplfwd reload",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return control.Call(cmd.Context(), *client, control.Request{Command: control.CommandReload}, func(s control.Setting) error {
			name := s.Key
			if s.Key == config.KeyPort {
				name += " " + s.Subject
			} else if s.Subject != "" {
				name += " of " + subjectOf(s)
			}
			_, err := fmt.Fprintf(e.stdout, "%s is now %s\n", name, s.Value)
			return err
		})
	}
	return cmd
}

// readSetting takes a key, if there is one, and what it is for from the arguments.
func readSetting(args []string, instance string) (s config.Setting, subject string, rest []string, err error) {
	if len(args) == 0 {
		return s, instance, nil, nil
	}
	s, err = config.FindSetting(args[0])
	switch {
	case err == nil && instance != "" && s.Scope != config.OfInstance:
		err = fmt.Errorf("%s is not a setting of one instance", s.Key)
	case s.Scope == config.OfPort && len(args) > 1:
		return s, args[1], args[2:], nil
	}
	return s, instance, args[1:], err
}

func subjectOf(s control.Setting) string {
	if s.Subject == "" || s.Key == config.KeyPort {
		return s.Subject
	}
	return "instance " + s.Subject
}

func keyUsage(s config.Setting) string {
	if s.Scope == config.OfPort {
		return s.Key + " NAME"
	}
	return s.Key
}

func valuesOf(s config.Setting) []string {
	if s.Key == config.KeyMulticast {
		return append([]string{"on"}, s.Values...)
	}
	return s.Values
}

func describeSettings() string {
	var lines []string
	for _, s := range config.Settings {
		lines = append(lines, fmt.Sprintf("  %-13s %-22s %s", keyUsage(s), strings.Join(valuesOf(s), "|"), s.About))
	}
	return strings.Join(lines, "\n")
}

// completeSetting offers keys, the daemon's ports and, if asked to, values.
func completeSetting(client *control.Client, values bool) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (choices []string, _ cobra.ShellCompDirective) {
		setting, subject, rest, err := readSetting(args, "")
		switch {
		case err != nil || len(rest) > 0:
		case len(args) == 0:
			for _, s := range config.Settings {
				choices = append(choices, cobra.CompletionWithDesc(s.Key, s.About))
			}
		case setting.Scope == config.OfPort && subject == "":
			brief, cancel := context.WithTimeout(cmd.Context(), completionPatience)
			defer cancel()
			rows, _ := control.Show(brief, *client, control.TopicSettings) // No daemon, no choices.
			for _, row := range rows {
				if row.Key == setting.Key {
					choices = append(choices, row.Subject)
				}
			}
		case values:
			choices = valuesOf(setting)
		}
		return choices, cobra.ShellCompDirectiveNoFileComp
	}
}

// clientFlag gives cmd and its subcommands --socket.
func clientFlag(cmd *cobra.Command) *control.Client {
	return (*control.Client)(cmd.PersistentFlags().String("socket", config.DefaultSocket, "the `PATH` of the daemon's control socket"))
}

func instanceFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("instance", "", "only the instance of this `ID`, not every one")
}

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.PersistentFlags().Bool("json", false, "print one JSON document")
}
