package closedloop

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A Memory is the Go engine on a unicast Flow's frames in memory: its own cost, without
// the kernel's. It needs no root.
type Memory struct {
	node     *model
	traffic  *traffic
	input    xdpTraffic
	template []byte
	batch    []fastpath.Frame
	packets  uint32
}

// InMemory returns the flow's node with a batch of frames.
func (f Flow) InMemory() (*Memory, error) {
	tr, node, err := f.withDefaults().traffic()
	if err != nil {
		return nil, err
	}
	m := &Memory{node: node, traffic: tr, template: tr.in(0), batch: make([]fastpath.Frame, 64)}
	if m.input, err = tr.describe(); err != nil {
		return nil, err
	}
	for i := range m.batch {
		// As in a UMEM, the frames lie a page apart.
		mem := make([]byte, fastpath.Headroom+fastpath.MaxFrameLen)
		m.batch[i].Buffer = wire.Buffer{Mem: mem, End: fastpath.Headroom + copy(mem[fastpath.Headroom:], m.template)}
	}
	return m, nil
}

// Round is Loop.Round. The time includes restoring each frame, as the reflector would.
func (m *Memory) Round(frames int) (float64, error) {
	headers, n := m.template[:len(m.template)-m.traffic.payloadLen], 0
	before, start := sent(m.node.Counters()), time.Now()
	for ; n < frames; n += len(m.batch) {
		for i := range m.batch {
			frame := &m.batch[i]
			frame.Start = fastpath.Headroom
			b := frame.Mem[frame.Start:]
			copy(b, headers)
			destination := uint32(m.traffic.destination(m.packets))
			for _, at := range m.input.InAt {
				if at == 0 {
					break
				}
				binary.BigEndian.PutUint32(b[at:], destination)
			}
			m.packets++
		}
		m.node.Forward(memoryDevices[m.traffic.inPort], m.batch)
	}
	rate := float64(n) / time.Since(start).Seconds()

	if forwarded := sent(m.node.Counters()) - before; forwarded != uint64(n) {
		return 0, fmt.Errorf("%d of %d frames were forwarded", forwarded, n)
	}
	for i, frame := range m.batch {
		want := m.traffic.out(m.traffic.destination(m.packets - uint32(len(m.batch)-i)))[0]
		if frame.Verdict.Reason != tables.ReasonForwarded || !bytes.Equal(frame.Bytes(), want) {
			return 0, fmt.Errorf("a frame came out as\n%x, not\n%x", frame.Bytes(), want)
		}
	}
	return rate, nil
}

// Close does nothing.
func (m *Memory) Close() error { return nil }
