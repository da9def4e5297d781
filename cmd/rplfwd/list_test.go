package main

import (
	"context"
	"encoding/json"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/spf13/cobra"

	"rplfwd/internal/control"
)

// A tellingWriter closes a channel at its first write.
type tellingWriter struct {
	strings.Builder
	once    sync.Once
	written chan struct{}
}

func (w *tellingWriter) Write(b []byte) (int, error) {
	w.once.Do(func() { close(w.written) })
	return w.Builder.Write(b)
}

func TestLongListsArePrintedAsTheyCome(t *testing.T) {
	const total = batchLen + 500
	t.Chdir(t.TempDir())
	for _, format := range []string{"--json=false", "--json=true"} {
		server, err := control.Listen("s")
		if err != nil {
			t.Fatal(err)
		}
		out := &tellingWriter{written: make(chan struct{})}
		go server.Serve(t.Context(), func(_ context.Context, _ control.Request, rows *control.Rows) (err error) {
			addr := netip.MustParseAddr("2001:db8::")
			for i := 0; i < total && err == nil; i++ {
				if i == total-1 {
					<-out.written // The answer ends only once its beginning is printed.
				}
				addr = addr.Next()
				err = control.Send(rows, control.Neighbor{Address: addr, Kind: "leaf"})
			}
			return err
		})
		status := execute(t.Context(), &env{stdout: out, stderr: out}, "show", "neighbors", format, "--socket", "s")
		server.Close()
		var rows []control.Neighbor
		switch text := out.String(); {
		case status != 0 || strings.Count(text, "2001:db8::") != total:
			t.Errorf("%s: status %d with %d rows", format, status, strings.Count(text, "2001:db8::"))
		case format == "--json=true" && (json.Unmarshal([]byte(text), &rows) != nil || len(rows) != total):
			t.Errorf("the output is not one JSON array of %d rows", total)
		case format == "--json=false" && strings.Count(text, "KIND") != 1:
			t.Error("the headings should come once")
		}
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.Name()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	for _, command := range commands {
		check(command(new(env)))
	}
}
