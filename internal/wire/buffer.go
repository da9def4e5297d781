package wire

// A Buffer holds a packet with room in front, so that headers are added and
// removed without moving the payload.
type Buffer struct {
	Mem        []byte
	Start, End int
}

// Bytes returns the packet.
func (b *Buffer) Bytes() []byte { return b.Mem[b.Start:b.End] }

// Len returns the size of the packet.
func (b *Buffer) Len() int { return b.End - b.Start }

// Push adds n bytes in front and returns them, or nil if there is no room.
func (b *Buffer) Push(n int) []byte {
	if n > b.Start {
		return nil
	}
	b.Start -= n
	return b.Mem[b.Start : b.Start+n]
}

// Splice replaces n bytes at an offset with others, by moving those before them.
// If there is no room it changes nothing and reports false.
func (b *Buffer) Splice(at, n int, with []byte) bool {
	start := b.Start + n - len(with)
	if start < 0 {
		return false
	}
	if at > 0 && start != b.Start {
		copy(b.Mem[start:], b.Mem[b.Start:b.Start+at])
	}
	copy(b.Mem[start+at:], with)
	b.Start = start
	return true
}
