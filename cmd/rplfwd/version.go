package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// linkedCommit is set by the Makefile, which does not rely on Go's own stamp: that
// is missing under -buildvcs=false, and fails in a checkout of another user's.
var linkedCommit string

func init() { commands = append(commands, versionCommand) }

func versionCommand(e *env) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the commit that this program was built from",
		Long: "Print the commit that this program was built from, with -modified if the checkout had\n" +
			"other changes. It is unknown if the build had no git checkout, or was told -buildvcs=false.",
		Example: "  rplfwd version",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error {
			commit := cmp.Or(linkedCommit, stampedCommit(), "unknown")
			_, err := fmt.Fprintf(e.stdout, "rplfwd commit %s, %s %s/%s\n", commit, runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}

// stampedCommit returns the commit that go build or go install has recorded, if any.
func stampedCommit() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	var revision, suffix string
	for _, s := range info.Settings {
		if s.Key == "vcs.revision" {
			revision = s.Value
		} else if s.Key == "vcs.modified" && s.Value == "true" {
			suffix = "-modified"
		}
	}
	if revision == "" {
		return ""
	}
	return revision + suffix
}
