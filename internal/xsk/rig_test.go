package xsk_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/xsk"
)

const patience = 20 * time.Second

// A rig is a namespace whose ports hand every frame to AF_XDP.
type rig struct {
	t         *testing.T
	ctx       context.Context
	near, far *lab.Namespace
	ports     []*port
}

type port struct {
	name    string
	ifindex int
	sockets *ebpf.Map
	wire    *lab.Tap // on the far end
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, ports, queues int) *rig {
	t.Helper()
	need.Root(t)
	l := new(lab.Lab)
	t.Cleanup(func() { must(t, l.Close()) })
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	near, err := l.Namespace("near")
	must(t, err)
	far, err := l.Namespace("far")
	must(t, err)
	r := &rig{t: t, ctx: ctx, near: near, far: far}
	for i := range ports {
		p := &port{name: fmt.Sprint("p", i)}
		must(t, lab.Veth(
			lab.End{Namespace: near, Name: p.name, Queues: queues, Silent: true},
			lab.End{Namespace: far, Name: p.name, Silent: true}))
		ifi, err := near.Interface(p.name)
		must(t, err)
		p.ifindex = ifi.Index
		p.wire, err = far.Tap(p.name)
		must(t, err)
		r.redirect(p, queues)
		r.ports = append(r.ports, p)
	}
	return r
}

// redirect attaches a program that gives each frame to its queue's socket.
func (r *rig) redirect(p *port, queues int) {
	const rxQueueIndex, xdpDrop = 16, 1
	var err error
	p.sockets, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(queues)})
	must(r.t, err)
	r.t.Cleanup(func() { p.sockets.Close() })
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, rxQueueIndex, asm.Word),
		asm.LoadMapPtr(asm.R1, p.sockets.FD()),
		asm.Mov.Imm(asm.R3, xdpDrop),
		asm.FnRedirectMap.Call(),
		asm.Return(),
	}})
	must(r.t, err)
	defer program.Close()
	must(r.t, r.near.Do(func() error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: p.ifindex})
		if err == nil {
			r.t.Cleanup(func() { attached.Close() })
		}
		return err
	}))
}

// open makes a UMEM with a socket on one queue of every port.
func (r *rig) open(config xsk.Config, queue int) *xsk.UMEM {
	r.t.Helper()
	var queues []xsk.Queue
	for _, p := range r.ports {
		queues = append(queues, xsk.Queue{Ifindex: p.ifindex, ID: queue})
	}
	var u *xsk.UMEM
	must(r.t, r.near.Do(func() (err error) {
		u, err = xsk.Open(config, queues...)
		return err
	}))
	r.t.Cleanup(func() { must(r.t, u.Close()) })
	for i, p := range r.ports {
		must(r.t, p.sockets.Put(uint32(queue), uint32(u.Sockets()[i].FD())))
	}
	return u
}

// numbered returns an IPv6 frame that is a flow of its own.
func numbered(n, size int) []byte {
	frame := make([]byte, size)
	copy(frame, "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x86\xdd\x60")
	binary.BigEndian.PutUint16(frame[18:], uint16(size-54))
	frame[20] = 59
	binary.BigEndian.PutUint32(frame[34:], uint32(n))
	frame[size-1] = byte(n)
	return frame
}

func (r *rig) inject(p *port, count int) {
	r.t.Helper()
	for n := range count {
		must(r.t, p.wire.Send(numbered(n, 100)))
	}
}

// receive runs the owner's loop until handle has had count frames.
func (r *rig) receive(u *xsk.UMEM, count int, handle func(xsk.Frame)) {
	r.t.Helper()
	defer context.AfterFunc(r.ctx, u.Wake)()
	batch := make([]xsk.Frame, 64)
	for count > 0 {
		before := count
		for _, s := range u.Sockets() {
			for _, f := range s.Receive(batch) {
				handle(f)
				count--
			}
		}
		u.Flush()
		if count == before {
			if r.ctx.Err() != nil {
				r.t.Fatalf("%d frames never arrived", count)
			}
			must(r.t, u.Wait())
		}
	}
}

func (r *rig) expect(p *port, want []byte) {
	r.t.Helper()
	got, err := p.wire.Receive(r.ctx)
	must(r.t, err)
	if !bytes.Equal(got.Data, want) {
		r.t.Fatalf("%s carried\n%x, want\n%x", p.name, got.Data, want)
	}
}

// expectAllBack waits until no frame is held or on its way out.
func (r *rig) expectAllBack(u *xsk.UMEM, want xsk.Census) {
	r.t.Helper()
	if lab.WaitFor(r.ctx, func() bool { u.Flush(); return u.Census() == want }) != nil {
		r.t.Fatalf("census is %+v, want %+v", u.Census(), want)
	}
}

func stats(t *testing.T, s *xsk.Socket) xsk.Stats {
	t.Helper()
	stats, err := s.Stats()
	must(t, err)
	return stats
}
