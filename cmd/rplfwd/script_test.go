package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
)

func TestMain(m *testing.M) {
	// The race detector otherwise sleeps for a second in each command's exit.
	os.Setenv("GORACE", "atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){"rplfwd": main})
}

func runScripts(t *testing.T, dir string) {
	testscript.Run(t, testscript.Params{
		Dir: dir, RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"serve": serveFiles, "await": awaitOutput, "replace": replaceInFile},
	})
}

func TestScripts(t *testing.T) { runScripts(t, "testdata/script") }

// These scripts run a daemon, each in a network namespace of its own.
func TestScriptsWithADaemon(t *testing.T) {
	need.Root(t)
	need.Tool(t, "ip")
	need.Tool(t, "unshare")
	runScripts(t, "testdata/daemon")
}

// serveFiles is the command "serve". It answers `show TOPIC` on the socket s with the
// lines of the file TOPIC.json. A line that begins with "!" is an error.
func serveFiles(ts *testscript.TestScript, _ bool, _ []string) {
	server, err := control.Listen(ts.MkAbs("s"))
	ts.Check(err)
	ctx, stop := context.WithCancel(context.Background())
	ts.Defer(stop)
	dir := ts.MkAbs(".")
	go server.Serve(ctx, func(_ context.Context, r control.Request, rows *control.Rows) error {
		text, err := os.ReadFile(dir + "/" + r.Key + ".json")
		for line := range strings.Lines(string(text)) {
			if cause, fails := strings.CutPrefix(line, "!"); fails {
				return errors.New(cause)
			}
			err = errors.Join(err, control.Send(rows, json.RawMessage(line)))
		}
		return err
	})
}

// awaitOutput is the command "await TEXT PROGRAM ARGS". It runs the program until it
// succeeds and prints the text.
func awaitOutput(ts *testscript.TestScript, _ bool, args []string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ts.Check(lab.WaitFor(ctx, func() bool {
		return ts.Exec(args[1], args[2:]...) == nil && strings.Contains(ts.ReadFile("stdout"), args[0])
	}))
}

// replaceInFile is the command "replace FILE OLD NEW".
func replaceInFile(ts *testscript.TestScript, _ bool, args []string) {
	before, after, found := strings.Cut(ts.ReadFile(args[0]), args[1])
	if !found {
		ts.Fatalf("%s lacks %q", args[0], args[1])
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(before+args[2]+after), 0o600))
}
