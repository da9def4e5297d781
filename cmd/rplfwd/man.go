package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

const manHead = `.TH RPLFWD 8 "" rplfwd "System Manager's Manual"
.nr HY 0
.nh
.ad l
.SH NAME
rplfwd \- %s
.SH SYNOPSIS
.B rplfwd
.I COMMAND
.RI [ flags ]
.SH COMMANDS
`

const manTail = `.SH EXIT STATUS
0 on success. Otherwise 1, with the cause on standard error.
.SH FILES
.TP
.I /etc/rplfwd/rplfwd.toml
The configuration that rplfwd.service runs.
.TP
.I /usr/share/rplfwd/reference.toml
Every key, with its default.
.TP
.I /usr/share/doc/rplfwd/
The manual.
`

func init() { commands = append(commands, manCommand) }

func manCommand(e *env) *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page, for a package", Hidden: true, Args: cobra.NoArgs,
		Example: "  rplfwd man | man -l -",
		RunE: func(cmd *cobra.Command, _ []string) error {
			var page strings.Builder
			fmt.Fprintf(&page, manHead, cmd.Root().Short)
			describeCommands(&page, cmd.Root())
			_, err := io.WriteString(e.stdout, page.String()+manTail)
			return err
		},
	}
}

// describeCommands writes a subsection for each command below parent, from its help.
func describeCommands(w io.Writer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(w, ".SS %s\n", roff(cmd.UseLine()))
		text := cmd.Long
		if text == "" {
			text = cmd.Short + "."
		}
		writeParagraphs(w, text)
		if flags := cmd.LocalFlags(); flags.HasAvailableFlags() {
			writeVerbatim(w, "Flags:\n"+flags.FlagUsages())
		}
		if cmd.HasExample() {
			writeVerbatim(w, "Examples:\n"+cmd.Example)
		}
		describeCommands(w, cmd)
	}
}

// writeParagraphs lets roff fill prose, and keeps the lines of what is indented.
func writeParagraphs(w io.Writer, text string) {
	for paragraph := range strings.SplitSeq(strings.TrimSpace(text), "\n\n") {
		if lines := "\n" + paragraph; strings.Contains(lines, "\n ") || strings.Contains(lines, "\n\t") {
			writeVerbatim(w, paragraph)
		} else {
			fmt.Fprintf(w, ".PP\n%s\n", roff(paragraph))
		}
	}
}

func writeVerbatim(w io.Writer, text string) {
	fmt.Fprintf(w, ".PP\n.EX\n%s\n.EE\n", roff(strings.TrimRight(text, "\n")))
}

// roff escapes text, so that no line of it is a request and it can be pasted into a shell.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "§", `\(sc`, "\n.", "\n\\&.").Replace(text)
}
