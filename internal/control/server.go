package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const socketMode = 0o660

// A Handler answers a request with any number of rows. Several run at once.
type Handler func(context.Context, Request, *Rows) error

// Rows carries an answer to the client.
type Rows struct {
	out     *bufio.Writer
	encoder *json.Encoder
}

// Flush sends at once the rows that have been written.
func (r *Rows) Flush() error { return r.out.Flush() }

// Send writes rows of an answer.
func Send[Row any](to *Rows, rows ...Row) error {
	for _, row := range rows {
		if err := to.encoder.Encode(reply[Row]{Row: &row}); err != nil {
			return err
		}
	}
	return nil
}

// A Server owns a control socket.
type Server struct{ listener net.Listener }

// Listen makes the socket, with mode 0660, and its directory. It replaces a
// socket that nobody listens on, and nothing else.
func Listen(path string) (*Server, error) {
	listener, err := listen(path)
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	return &Server{listener}, nil
}

func listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// The file is made with the socket's mode less the umask, so it is never
	// more open than it should be.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), socketMode) })
		return errors.Join(controlErr, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, socketMode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
		return errors.New("another daemon is listening; stop it, or set the key socket")
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}

// Close removes the socket.
func (s *Server) Close() { s.listener.Close() }

// Serve answers clients until ctx ends. Then it removes the socket, and returns
// once every handler has.
func (s *Server) Serve(ctx context.Context, handle Handler) {
	defer context.AfterFunc(ctx, s.Close)()
	var servers sync.WaitGroup
	for range maxClients {
		servers.Go(func() {
			for {
				conn, err := s.listener.Accept()
				if errors.Is(err, net.ErrClosed) {
					return
				}
				if err != nil {
					time.Sleep(100 * time.Millisecond) // out of descriptors or memory
					continue
				}
				answer(ctx, conn, handle)
			}
		})
	}
	servers.Wait()
}

func answer(ctx context.Context, conn net.Conn, handle Handler) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	out := bufio.NewWriter(patientWriter{conn})
	rows := &Rows{out, json.NewEncoder(out)}
	request, err := readRequest(conn)
	if err == nil {
		err = handle(ctx, request, rows)
	}
	end := &ending{Version: Version}
	if err != nil {
		end.Error = err.Error()
	}
	if rows.encoder.Encode(reply[struct{}]{End: end}) == nil {
		out.Flush()
	}
}

func readRequest(conn net.Conn) (request Request, err error) {
	if err := conn.SetReadDeadline(time.Now().Add(requestTimeout)); err != nil {
		return request, err
	}
	limited := &io.LimitedReader{R: conn, N: maxRequest}
	decoder := json.NewDecoder(limited)
	decoder.DisallowUnknownFields() // Ignoring one could widen a command to every instance.
	err = decoder.Decode(&request)
	switch {
	case err != nil && limited.N == 0:
		return request, fmt.Errorf("the request is longer than %d bytes", maxRequest)
	case err != nil && (request.Version == 0 || request.Version == Version):
		return request, fmt.Errorf("unreadable request: %w", err)
	case request.Version != Version:
		return request, fmt.Errorf("the daemon speaks version %d of the control protocol, not %d", Version, request.Version)
	}
	return request, nil
}

// A patientWriter gives up on a client that reads nothing for writeTimeout.
type patientWriter struct{ conn net.Conn }

func (w patientWriter) Write(b []byte) (int, error) {
	if err := w.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return 0, err
	}
	return w.conn.Write(b)
}
