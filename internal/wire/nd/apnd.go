package nd

import "bytes"

// NonceLen is the size of the shortest nonce. The Nonce option has no padding,
// so a longer one must be longer by a multiple of 8 bytes to arrive unchanged.
const NonceLen = optUnit - optHeaderLen

// A CryptoType names a signature scheme (RFC 8928 §8.2).
type CryptoType uint8

// Crypto-Types.
const (
	CryptoECDSA256 CryptoType = iota
	CryptoEd25519
	CryptoECDSA25519
)

// A CIPO is a Crypto-ID Parameters Option (RFC 8928 §4.3).
type CIPO struct {
	Type       CryptoType
	Modifier   uint8
	EAROLength uint8 // the EARO's Length field: one more than the ROVR's Units
	PublicKey  []byte
}

// The CIPO and the NDPSO both give their variable field's size in 11 bits.
const (
	sizedOffSize  = 2
	sizedMaskSize = 0x07ff

	cipoOffType       = 4
	cipoOffModifier   = 5
	cipoOffEAROLength = 6
	cipoOffKey        = 7

	ndpsoOffSignature = 8
)

// parseSized copies the variable field at opt[offset], which may not be empty.
func parseSized(opt []byte, offset int) ([]byte, bool) {
	size := int(be.Uint16(opt[sizedOffSize:]) & sizedMaskSize)
	if size == 0 || offset+size > len(opt) {
		return nil, false
	}
	return bytes.Clone(opt[offset:][:size]), true
}

func parseCIPO(opt []byte) (*CIPO, bool) {
	key, ok := parseSized(opt, cipoOffKey)
	return &CIPO{
		Type:       CryptoType(opt[cipoOffType]),
		Modifier:   opt[cipoOffModifier],
		EAROLength: opt[cipoOffEAROLength],
		PublicKey:  key,
	}, ok
}

// Append appends the whole option to b with its reserved bits and padding zero,
// the form that is hashed and signed. A nil CIPO appends nothing.
func (c *CIPO) Append(b []byte) []byte {
	if c == nil {
		return b
	}
	start := len(b)
	b = be.AppendUint16(append(b, optCIPO, 0), uint16(len(c.PublicKey)))
	b = append(b, byte(c.Type), c.Modifier, c.EAROLength)
	return finishOption(append(b, c.PublicKey...), start)
}

func appendNDPSO(b, signature []byte) []byte {
	if len(signature) == 0 {
		return b
	}
	start := len(b)
	b = be.AppendUint16(append(b, optNDPSO, 0), uint16(len(signature)))
	b = be.AppendUint32(b, 0)
	return finishOption(append(b, signature...), start)
}

func appendNonce(b, nonce []byte) []byte {
	if len(nonce) == 0 {
		return b
	}
	return finishOption(append(append(b, optNonce, 0), nonce...), len(b))
}
