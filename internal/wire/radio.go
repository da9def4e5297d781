package wire

// RadioHeaderLen is the size of what stands for the Ethernet header between the fast
// path and a port of IEEE 802.15.4: the destination and the source, each as a length and
// 8 bytes. A whole 6LoWPAN packet follows. It is never on a wire.
const RadioHeaderLen = 2 * (1 + EUI64Len)

// IsRadio reports whether a is a short or an extended address of IEEE 802.15.4.
func (a LinkAddr) IsRadio() bool { return a.size == ShortAddrLen || a.size == EUI64Len }

// AppendRadioHeader appends RadioHeaderLen bytes to b.
func AppendRadioHeader(b []byte, to, from LinkAddr) []byte {
	b = append(append(b, to.size), to.bytes[:]...)
	return append(append(b, from.size), from.bytes[:]...)
}

// ParseRadioHeader reports whether b starts with two addresses of IEEE 802.15.4.
func ParseRadioHeader(b []byte) (to, from LinkAddr, ok bool) {
	if len(b) < RadioHeaderLen {
		return to, from, false
	}
	read := func(b []byte) (a LinkAddr) {
		if b[0] <= EUI64Len {
			a, _ = LinkAddrFromSlice(b[1:][:b[0]])
		}
		return a
	}
	to, from = read(b), read(b[RadioHeaderLen/2:])
	return to, from, to.IsRadio() && from.IsRadio()
}
