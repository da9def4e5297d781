package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"

	"golang.org/x/sys/unix"
)

// A Client is the path of a daemon's control socket.
type Client string

// A Topic is something to show, with the type of its rows.
type Topic[Row any] string

// Show returns all rows of a topic.
func Show[Row any](ctx context.Context, c Client, topic Topic[Row]) ([]Row, error) {
	rows := []Row{}
	err := Call(ctx, c, Request{Command: CommandShow, Key: string(topic)}, func(row Row) error {
		rows = append(rows, row)
		return nil
	})
	return rows, err
}

// Set changes a setting, and returns once the change is in force.
func (c Client) Set(ctx context.Context, key, value string) error {
	return c.Do(ctx, Request{Command: CommandSet, Key: key, Value: value})
}

// Do makes a request whose rows, if it has any, are of no interest.
func (c Client) Do(ctx context.Context, request Request) error {
	return Call(ctx, c, request, func(json.RawMessage) error { return nil })
}

// Call makes a request, and passes on each row as it comes. An error of each
// ends the call, and is returned as it is.
func Call[Row any](ctx context.Context, c Client, request Request, each func(Row) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", string(c))
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("no daemon is listening on %s; start `rplfwd run`, or pass --socket", c)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is open only to its owner and group; try sudo", c)
	case err != nil:
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	request.Version = Version
	if err := json.NewEncoder(conn).Encode(request); err != nil {
		return fmt.Errorf("ask the daemon: %w", err)
	}
	for decoder := json.NewDecoder(conn); ; {
		var r reply[Row]
		switch err := decoder.Decode(&r); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return fmt.Errorf("the daemon's answer broke off: %w", err)
		case r.End != nil && r.End.Error != "":
			return errors.New(r.End.Error)
		case r.End != nil:
			return nil
		case r.Row == nil:
			return errors.New("the daemon's answer has an empty line")
		}
		if err := each(*r.Row); err != nil {
			return err
		}
	}
}
