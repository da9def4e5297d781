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
type Server struct {
	listener *net.UnixListener

	mu   sync.Mutex
	held []*call // for the next Serve
}

// A call is a client, and its request once that has been read.
type call struct {
	conn    net.Conn
	request *Request
}

// ErrHandOver is how a Handler ends a Serve, and leaves its request to the next.
var ErrHandOver = errors.New("the request is for another handler")

// Listen makes the socket, with mode 0660, and its directory. It replaces a
// socket that nobody listens on, and nothing else.
func Listen(path string) (*Server, error) {
	listener, err := listen(path)
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	return &Server{listener: listener.(*net.UnixListener)}, nil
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
func (s *Server) Close() {
	s.listener.Close()
	for _, c := range s.takeHeld() {
		c.conn.Close()
	}
}

func (s *Server) takeHeld() []*call {
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.held
	s.held = nil
	return held
}

// Serve answers clients until ctx ends. Then it removes the socket, and returns
// once every handler has. After a Handler's ErrHandOver it leaves the socket, whose
// clients wait for the next Serve.
func (s *Server) Serve(ctx context.Context, handle Handler) (handedOver bool) {
	_ = s.listener.SetDeadline(time.Time{}) // It fails only once closed.
	serving, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(ctx, s.Close)()
	context.AfterFunc(serving, func() { _ = s.listener.SetDeadline(time.Unix(1, 0)) })
	take := func(c *call) {
		if c.answer(serving, handle) {
			return
		}
		stop()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.held = append(s.held, c)
	}
	var later []*call
	for _, c := range s.takeHeld() {
		if c.request == nil {
			later = append(later, c)
		} else {
			take(c) // before any that came after it
		}
	}
	var servers sync.WaitGroup
	for _, c := range later {
		servers.Go(func() { take(c) })
	}
	for range maxClients {
		servers.Go(func() { s.accept(serving, take) })
	}
	if servers.Wait(); ctx.Err() != nil || serving.Err() == nil {
		s.Close()
		return false
	}
	return true
}

func (s *Server) accept(ctx context.Context, take func(*call)) {
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		switch {
		case err == nil:
			take(&call{conn: conn})
		case errors.Is(err, net.ErrClosed):
			return
		case !errors.Is(err, os.ErrDeadlineExceeded):
			time.Sleep(100 * time.Millisecond) // out of descriptors or memory
		}
	}
}

// answer reports whether the client is done with. If not, it has been told nothing.
func (c *call) answer(ctx context.Context, handle Handler) (done bool) {
	if ctx.Err() != nil {
		return false
	}
	keepOpen := context.AfterFunc(ctx, func() { c.conn.Close() })
	out := bufio.NewWriter(patientWriter{c.conn})
	rows := &Rows{out, json.NewEncoder(out)}
	var err error
	if c.request == nil {
		c.request = new(Request)
		*c.request, err = readRequest(c.conn)
	}
	if err == nil {
		err = handle(ctx, *c.request, rows)
	}
	if errors.Is(err, ErrHandOver) {
		return !keepOpen()
	}
	defer c.conn.Close()
	defer keepOpen()
	end := &ending{Version: Version}
	if err != nil {
		end.Error = err.Error()
	}
	if rows.encoder.Encode(reply[struct{}]{End: end}) == nil {
		out.Flush()
	}
	return true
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
