package main

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/control"
)

// fakeRouter answers on the socket "s" in a new working directory.
func fakeRouter(t *testing.T, handle control.Handler) {
	t.Helper()
	t.Chdir(t.TempDir())
	server, err := control.Listen("s")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	go server.Serve(t.Context(), handle)
}

func TestTopRates(t *testing.T) {
	status := control.Status{Ports: []control.Port{{Name: "eth1"}}}
	at := func(seconds int64, forwarded, handedOver, noRoute, own, dio uint64) reading {
		return reading{time.Unix(seconds, 0), status, control.Totals([]control.Counter{
			{Source: "xdp", Port: "eth1", Name: "forwarded", Count: forwarded},
			{Source: "xdp", Port: "eth1", Name: "handed_over", Count: handedOver},
			{Source: "afxdp", Port: "eth1", Name: "no_route", Count: noRoute},
			{Source: "afxdp", Port: "eth1", Name: "control", Count: 9},
			{Source: "local", Name: "forwarded", Count: own},
			{Source: "lost", Name: "receive_ring", Count: 3},
			{Source: "sent", Name: "DIO", Count: dio},
		})}
	}
	var out strings.Builder
	// The count of DIOs goes back, as after a restart.
	if err := (topOptions{}).print(&out, newRates(at(10, 1000, 10, 10, 0, 500), at(12, 5_001_000, 40_010, 50, 3, 1))); err != nil {
		t.Fatal(err)
	}
	outcome{Stdout: out.String()}.expect(t, outcome{Stdout: `PORT   XDP/s  AF_XDP/s  LOCAL/s  DROPPED/s
eth1   2.50M  20        0        20
local  0      0         1.5      0

DROPPED       ENGINE  PORT  RATE/s  TOTAL
no_route      afxdp   eth1  20      50
receive_ring  -       -     0       3

HANDLED      ENGINE  PORT   RATE/s  TOTAL
forwarded    xdp     eth1   2.50M   5001000
handed_over  xdp     eth1   20.0k   40010
forwarded    local   local  1.5     3

MESSAGE  DIRECTION  RATE/s  TOTAL  DETAIL
DIO      sent       0.5     1      -

`})
}

func TestRefusedCaptureLeavesTheFileAlone(t *testing.T) {
	fakeRouter(t, func(context.Context, control.Request, *control.Rows) error { return errors.New("busy") })
	if err := os.WriteFile("old.pcapng", []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	invoke(t, "capture", "-w", "old.pcapng", "--socket", "s").expect(t, outcome{Status: 1, Stderr: "rplfwd: busy\n"})
	if text, _ := os.ReadFile("old.pcapng"); string(text) != "precious" {
		t.Errorf("the file holds %q", text)
	}
}

func TestCaptureStopsTheDaemonAndReadsToTheEnd(t *testing.T) {
	for flag, want := range map[string]string{"--duration=1ms": "abc", "--count=1": "a"} {
		stopped := make(chan struct{})
		fakeRouter(t, func(_ context.Context, r control.Request, rows *control.Rows) error {
			if r.Command == control.CommandStopCapture && r.Value == "id" {
				close(stopped)
				return nil
			}
			early := control.Batch{Frames: []control.Frame{{Data: []byte("a")}, {Data: []byte("b")}}}
			err := errors.Join(control.Send(rows, control.Batch{ID: "id", Ports: []string{"eth1"}}, early), rows.Flush())
			<-stopped
			return errors.Join(err, control.Send(rows, control.Batch{Frames: []control.Frame{{Data: []byte("c")}}, Lost: 7}))
		})
		result := invoke(t, "capture", flag, "--socket", "s")
		reader, err := pcapgo.NewNgReader(strings.NewReader(result.Stdout), pcapgo.DefaultNgReaderOptions)
		var got []byte
		for err == nil {
			var data []byte
			data, _, err = reader.ReadPacketData()
			got = append(got, data...)
		}
		if result.Status != 0 || string(got) != want || !strings.HasSuffix(result.Stderr, " captured, 7 missed\n") {
			t.Errorf("%s: exit %d with %q, want %q: %s", flag, result.Status, got, want, result.Stderr)
		}
	}
}
