package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"testing"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/need"
	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const smallRoot = `role = "root"
port = [{name = "mesh"}]
instance = [{address = "2001:db8:1::1", prefix = "2001:db8:1::/64"}]
limits = {routes = 8, registrations = 8, neighbors = 8, uplink_entries = 8, groups = 8, members = 8}`

// absentSocket returns that of a port without an interface: all that is sent by it fails.
func absentSocket(f *testing.F) *netdev.PacketSocket {
	need.Root(f)
	socket, err := netdev.OpenSender(netdev.Device{})
	must(f, err)
	f.Cleanup(func() { socket.Close() })
	return socket
}

// startRoot runs a root that has a control socket and tables, and no device. It starts
// with the settings that an earlier run saved.
func startRoot(t *testing.T, sender *netdev.PacketSocket, settings []byte) control.Client {
	dir, err := os.MkdirTemp("", "root") // shorter than t.TempDir
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	file, socket := filepath.Join(dir, "f"), filepath.Join(dir, "s")
	must(t, os.WriteFile(file, []byte("socket = '"+socket+"'\n"+smallRoot), 0o600))
	cfg, err := config.Load(file)
	must(t, err)

	d, dev := newDaemon(cfg, slog.New(slog.DiscardHandler)), &device{socket: sender}
	dev.MAC = wire.LinkAddrFrom6([6]byte{2, 0, 0, 0, 0, 1})
	d.ports, d.keeper.settings = []port{{cfg.Ports[0], dev}}, settings
	d.tables, err = tables.New(cfg.TableLimits(), 1)
	must(t, err)
	listen(t, d)
	for _, step := range []func() error{d.publishPorts, d.restoreSettings, d.startNode} {
		must(t, step())
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- d.runTasks(ctx) }()
	t.Cleanup(func() { cancel(); must(t, <-done) })
	return control.Client(socket)
}

// FuzzControlSocket writes anything to the socket. The answer must be lines of JSON with a
// proper end, and the daemon must serve the next client.
func FuzzControlSocket(f *testing.F) {
	add := func(r control.Request) {
		r.Version = control.Version
		request, err := json.Marshal(r)
		must(f, err)
		f.Add(request)
	}
	for _, topic := range []string{"status", "dodag", "neighbors", "routes", "registrations", "groups", "settings", "counters"} {
		add(control.Request{Command: control.CommandShow, Key: topic})
	}
	for key, value := range map[string]string{"engine": "afxdp", "compression": "on", "rpi-type": "0x63", "multicast": "on", "log-level": "debug"} {
		add(control.Request{Command: control.CommandSet, Key: key, Value: value})
	}
	add(control.Request{Command: control.CommandSet, Key: "port", Subject: "mesh", Value: "drained"})
	for _, command := range []string{"reload", "global-repair", "increment-dtsn", "refresh-registrations", "remove-registration", "trace"} {
		add(control.Request{Command: command, Subject: "0", Value: "2001:db8:1::7"})
	}
	f.Add([]byte(`{"version":1,"command":"show","key":"routes","filter":"::/0"}`))
	sender := absentSocket(f)
	f.Fuzz(func(t *testing.T, request []byte) {
		var r control.Request
		if _ = json.NewDecoder(bytes.NewReader(request)).Decode(&r); r.Key == config.KeyActive {
			t.Skip("only Run can make a standby")
		}
		client := startRoot(t, sender, nil)
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: string(client)})
		must(t, err)
		defer conn.Close()
		// The daemon may close before it has read all, which fails these but loses no answer.
		_, _ = conn.Write(request)
		_ = conn.CloseWrite()
		answer, _ := io.ReadAll(conn)
		var last []byte
		for last = range bytes.Lines(answer) {
			if !json.Valid(last) {
				t.Errorf("not JSON: %s", last)
			}
		}
		if !bytes.HasPrefix(last, []byte(`{"end":`)) {
			t.Errorf("the answer has no end: %s", answer)
		}
		_, err = control.Show(t.Context(), client, control.TopicStatus)
		must(t, err)
	})
}

// FuzzSavedSettings starts a daemon with anything as the settings of its state file. Those
// that it then has must be ones that `set` takes.
func FuzzSavedSettings(f *testing.F) {
	cfg, err := config.Parse("f", []byte(smallRoot))
	must(f, err)
	for _, a := range []config.Assignment{{Key: "compression", Value: "on"}, {Key: "port", Subject: "mesh", Value: "drained"}} {
		live, err := cfg.With(a)
		must(f, err)
		saved, err := json.Marshal(cfg.Overrides(live))
		must(f, err)
		f.Add(saved)
	}
	sender := absentSocket(f)
	f.Fuzz(func(t *testing.T, saved []byte) {
		client := startRoot(t, sender, saved)
		settings, err := control.Show(t.Context(), client, control.TopicSettings)
		must(t, err)
		for _, s := range settings {
			must(t, client.Do(t.Context(), control.Request{Command: control.CommandSet, Key: s.Key, Subject: s.Subject, Value: s.Value}))
		}
	})
}
