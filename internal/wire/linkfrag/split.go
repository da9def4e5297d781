package linkfrag

// A Splitter cuts one datagram into the payloads of frames (RFC 4944 §5.3).
type Splitter struct {
	rest  []byte
	next  Fragment
	whole bool // the datagram fits one frame, and so gets no header

	firstData, laterData int // the bytes that a fragment takes from rest
}

// Split prepares payloads of at most room bytes. packet is compressed, and its first
// headerLen bytes, which must fit the first fragment (RFC 6282 §2), stand for headers.
// size is that of the datagram before compression.
func Split(packet []byte, headerLen, size int, tag uint16, room int) (Splitter, error) {
	s := Splitter{rest: packet, whole: len(packet) <= room, next: Fragment{Size: size, Tag: tag}}
	if s.whole {
		return s, nil
	}
	saved := size - len(packet)
	covered := (room - firstLen + saved) &^ (unit - 1)
	s.firstData, s.laterData = covered-saved, (room-laterLen)&^(unit-1)
	if size > MaxSize || covered <= 0 || s.firstData < max(headerLen, 1) || s.laterData <= 0 {
		return Splitter{}, ErrMalformed
	}
	return s, nil
}

// More reports whether a payload is left.
func (s *Splitter) More() bool { return len(s.rest) > 0 }

// Append appends the next payload to b.
func (s *Splitter) Append(b []byte) []byte {
	n := len(s.rest)
	if !s.whole {
		n = min(n, s.laterData)
		if s.next.Offset == 0 {
			n = s.firstData
		}
		b = s.next.append(b)
	}
	b, s.rest = append(b, s.rest[:n]...), s.rest[n:]
	s.next.Offset = s.next.Size - len(s.rest)
	return b
}
