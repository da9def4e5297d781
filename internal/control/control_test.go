package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const squares Topic[int] = "squares"

func handleSquares(_ context.Context, r Request, rows *Rows) error {
	if r.Command == CommandSet {
		return fmt.Errorf("cannot make %s %s", r.Key, r.Value)
	}
	for i := range 5000 {
		if err := Send(rows, i*i); err != nil {
			return err
		}
	}
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("error is %v, want %q in it", err, part)
	}
}

func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "control") // shorter than t.TempDir
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func serve(t *testing.T, path string, handle Handler) (stop func()) {
	t.Helper()
	server, err := Listen(path)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { server.Serve(ctx, handle); close(done) }()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop
}

func TestRowsAndErrorsReachTheClient(t *testing.T) {
	path := filepath.Join(socketPath(t), "in", "a", "new", "directory")
	stop := serve(t, path, handleSquares)
	info, err := os.Stat(path)
	must(t, err)
	if info.Mode().Perm() != 0o660 {
		t.Errorf("mode is %v", info.Mode())
	}
	rows, err := Show(t.Context(), Client(path), squares)
	must(t, err)
	if len(rows) != 5000 || rows[4999] != 4999*4999 {
		t.Errorf("got %d rows", len(rows))
	}
	wantError(t, Client(path).Set(t.Context(), "tea", "hot"), "cannot make tea hot")

	stop()
	wantError(t, Client(path).Set(t.Context(), "tea", "hot"), "no daemon is listening on "+path)
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the socket is left: %v", err)
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	path := socketPath(t)
	serve(t, path, handleSquares)
	for request, want := range map[string]string{
		`{"version":2,"command":"show"}`:         `{"end":{"version":1,"error":"the daemon speaks version 1`,
		`{"command":"show"}`:                     "not 0",
		"show status\n":                          "unreadable request",
		`{"version":1,`:                          "timeout",
		`{"key":"` + strings.Repeat("x", 4096-8): "longer than 4096 bytes",
	} {
		conn, err := net.Dial("unix", path)
		must(t, err)
		_, err = io.WriteString(conn, request)
		must(t, err)
		if answer, _ := io.ReadAll(conn); !strings.Contains(string(answer), want) {
			t.Errorf("%.40s: answer is %s, want %q in it", request, answer, want)
		}
		conn.Close()
	}
}

func TestAnswerCutShortIsAnError(t *testing.T) {
	path := socketPath(t)
	sent := make(chan struct{})
	stop := serve(t, path, func(ctx context.Context, r Request, rows *Rows) error {
		err := handleSquares(ctx, r, rows)
		close(sent)
		<-ctx.Done()
		return errors.Join(err, ctx.Err())
	})
	go func() { <-sent; stop() }()
	if _, err := Show(t.Context(), Client(path), squares); err == nil {
		t.Error("part of an answer passed for the whole")
	}
}

func TestListenReplacesOnlyADeadSocket(t *testing.T) {
	path := socketPath(t)
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err := Listen(path)
	wantError(t, err, "not a socket")
	must(t, os.Remove(path))

	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	dead.SetUnlinkOnClose(false)
	must(t, dead.Close())
	serve(t, path, handleSquares)

	_, err = Listen(path)
	wantError(t, err, "another daemon is listening")
	_, err = Show(t.Context(), Client(path), squares)
	must(t, err)
}

func TestHandOverLeavesTheRequestToTheNextHandler(t *testing.T) {
	t.Chdir(t.TempDir())
	server, err := Listen("s")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	answered := make(chan error)
	go func() { answered <- Client("s").Set(t.Context(), "active", "on") }()
	if !server.Serve(t.Context(), func(context.Context, Request, *Rows) error { return ErrHandOver }) {
		t.Fatal("Serve has ended for good")
	}
	go func() { answered <- Client("s").Set(t.Context(), "active", "on") }() // while nothing serves
	go server.Serve(t.Context(), func(_ context.Context, r Request, _ *Rows) error { return errors.New("the next has " + r.Value) })
	for range 2 {
		if err := <-answered; err == nil || err.Error() != "the next has on" {
			t.Errorf("the answer is %v", err)
		}
	}
}
