package control

import (
	"context"
	"net/netip"
	"time"
)

const (
	// CommandCapture has a CaptureFilter as its value, and is answered by Batches
	// until it is stopped or the client goes.
	CommandCapture = "capture"
	// CommandStopCapture has a capture's ID as its value.
	CommandStopCapture = "stop-capture"
)

// LocalPort names the node itself, as the port that its own packets come in on.
const LocalPort = "local"

// A CaptureFilter takes a frame that matches one entry of each list that has any.
type CaptureFilter struct {
	Ports     []string       `json:"ports,omitempty"`
	Addresses []netip.Prefix `json:"addresses,omitempty"`
	Reasons   []string       `json:"reasons,omitempty"`
	Drops     bool           `json:"drops,omitempty"` // adds every drop to Reasons
}

// A Batch is the next part of a capture. The first has only ID and Ports, and says
// that no frame will be missed from now on.
type Batch struct {
	ID     string   `json:"id,omitempty"`
	Ports  []string `json:"ports,omitempty"`
	Frames []Frame  `json:"frames,omitempty"`
	// Lost counts the frames so far that came faster than they were read. Only the
	// last Batch includes those that were lost in the kernel.
	Lost uint64 `json:"lost,omitempty"`
}

// A Frame is an Ethernet frame that an engine took in or put out.
type Frame struct {
	Time     time.Time `json:"time"`
	Port     int       `json:"port"` // among the first Batch's
	Outgoing bool      `json:"outgoing,omitempty"`
	Engine   string    `json:"engine"`
	Reason   string    `json:"reason"`
	Data     []byte    `json:"data"`
}

// Capture passes on each Batch as it comes. Once ctx ends it has the daemon stop,
// and returns nil after the frames that were still on their way.
func (c Client) Capture(ctx context.Context, filter CaptureFilter, each func(Batch) error) error {
	call, hangUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer hangUp(nil)
	id := make(chan string, 1)
	defer context.AfterFunc(ctx, func() {
		select {
		case id := <-id:
			if err := c.Do(call, Request{Command: CommandStopCapture, Value: id}); err != nil {
				hangUp(err)
			}
		case <-call.Done():
		}
	})()
	started := false
	return ask(call, c, CommandCapture, filter, func(b Batch) error {
		if !started {
			started = true
			id <- b.ID
		}
		return each(b)
	})
}
