// Package xsk moves frames through AF_XDP sockets that share one UMEM, so that
// a frame received on one port is edited in place and sent on another.
//
// One goroutine owns a UMEM and its sockets, and nothing on its path allocates
// or locks. Only [UMEM.Wake] and [Socket.Stats] may be called by others. The
// owner's loop is:
//
//	for {
//		idle := true
//		for _, s := range u.Sockets() {
//			for _, f := range s.Receive(batch) {
//				idle = false
//				// Edit u.Chunk(f), move f.Start and f.End, and then
//				// either out.Send(f) or u.Free(f).
//			}
//		}
//		u.Flush()
//		if idle {
//			err = u.Wait()
//		}
//	}
package xsk

// ChunkSize is the size of the buffer that holds each frame.
const ChunkSize = 4096

// A Frame is the bytes from Start to End of one chunk. Whoever got it from
// Receive or Alloc may move both anywhere within the chunk, and must pass it to
// Send or Free exactly once.
type Frame struct {
	Start, End int
	chunk      uint64 // offset in the UMEM
}

// A UMEM is the memory that frames live in, with the sockets that share it.
type UMEM struct {
	memory   []byte
	free     []uint64 // a stack of chunks, so the one in cache is used next
	config   Config
	zeroCopy bool
	sockets  []*Socket
	waiter   waiter
}

// Sockets returns the sockets, in the order of the queues given to Open.
func (u *UMEM) Sockets() []*Socket { return u.sockets }

// ZeroCopy reports whether drivers use the UMEM directly. If not, the kernel
// copies each frame in and out.
func (u *UMEM) ZeroCopy() bool { return u.zeroCopy }

// Chunk returns all ChunkSize bytes of the buffer that holds f.
func (u *UMEM) Chunk(f Frame) []byte {
	return u.memory[f.chunk : f.chunk+ChunkSize : f.chunk+ChunkSize]
}

// Alloc takes a frame from the pool, unless it has none. The frame is empty and
// starts after the headroom. Its chunk still holds the bytes of earlier frames.
func (u *UMEM) Alloc() (Frame, bool) {
	if len(u.free) == 0 {
		return Frame{}, false
	}
	return Frame{Start: u.config.Headroom, End: u.config.Headroom, chunk: u.pop()}, true
}

// Free returns a frame to the pool.
func (u *UMEM) Free(f Frame) { u.push(f.chunk) }

func (u *UMEM) push(chunk uint64) { u.free = append(u.free, chunk) }

func (u *UMEM) pop() uint64 {
	last := len(u.free) - 1
	chunk := u.free[last]
	u.free = u.free[:last]
	return chunk
}

// chunkOf returns the offset of the chunk that holds the byte at addr.
func chunkOf(addr uint64) uint64 { return addr &^ (ChunkSize - 1) }

// Flush transmits what Send has queued, returns sent frames to the pool, and
// refills every socket with frames to receive into. Call it after each round of
// batches, and before Wait. Frames for a port that is busy or down stay queued
// for a later call.
func (u *UMEM) Flush() {
	for _, s := range u.sockets {
		s.transmit()
	}
	for _, s := range u.sockets {
		s.refill()
	}
}

// A Census says where a UMEM's frames are. The numbers add up to all of them.
type Census struct {
	Free      int // in the pool
	Receiving int // lent to the kernel, and not yet returned by Receive
	Sending   int // given to Send, and not yet back in the pool
	Held      int // with the owner: neither sent nor freed
}

// Census counts the frames.
func (u *UMEM) Census() Census {
	c := Census{Free: len(u.free)}
	for _, s := range u.sockets {
		c.Receiving += s.receiving
		c.Sending += s.sending
	}
	c.Held = len(u.memory)/ChunkSize - c.Free - c.Receiving - c.Sending
	return c
}
