// Package apnd is the cryptography of Address-Protected Neighbor Discovery
// (RFC 8928): a node registers under a Crypto-ID, the hash of its public key,
// and proves that it owns it by signing a router's challenge.
//
// The Crypto-Types are ECDSA256 and Ed25519. When to challenge, and which nonces
// to use, is the caller's business.
package apnd

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/wire/nd"
)

// Every error of Verify wraps one of these, and means "Validation Failed".
var (
	ErrCryptoType = errors.New("apnd: unsupported Crypto-Type")
	ErrCryptoID   = errors.New("apnd: the ROVR is not the CIPO's Crypto-ID")
	ErrPublicKey  = errors.New("apnd: invalid public key")
	ErrNonce      = errors.New("apnd: nonce too short")
	ErrSignature  = errors.New("apnd: wrong signature")
)

// DefaultBits is the size of Crypto-ID that §4.1 recommends.
const DefaultBits = 128

const unitBits = 8 * nd.ROVRUnit

// messageTag opens every signed message (§8.1).
const messageTag = "\x87\x01\x55\xc8\x0c\xca\xdd\x32\x6a\xb7\xe4\x15\xf1\x48\x84\xd0"

// A scheme is a column of Table 1.
type scheme interface {
	hash(b []byte) []byte
	sign(key crypto.Signer, message []byte) ([]byte, error)
	verify(publicKey, message, signature []byte) error
}

var schemes = map[nd.CryptoType]scheme{
	nd.CryptoECDSA256: ecdsa256{},
	nd.CryptoEd25519:  edwards25519{},
}

// Supports reports whether Verify knows a Crypto-Type. A router refuses any
// other without a challenge (§6).
func Supports(t nd.CryptoType) bool { return schemes[t] != nil }

// A Challenge is what one signature vouches for.
type Challenge struct {
	Target  netip.Addr // the address being registered
	NonceLR []byte     // from the router's NA
	NonceLN []byte     // from the node's NS
}

// message forms the bytes that are signed (§6.2).
func (c Challenge) message(cipo *nd.CIPO) ([]byte, error) {
	if len(c.NonceLR) < nd.NonceLen || len(c.NonceLN) < nd.NonceLen {
		return nil, ErrNonce
	}
	target := c.Target.As16()
	m := append(cipo.Append([]byte(messageTag)), target[:]...)
	m = append(append(m, c.NonceLR...), c.NonceLN...)
	return append(m, cipo.EAROLength), nil
}

// An Identity is a private key with its Crypto-ID.
type Identity struct {
	key  crypto.Signer
	cipo nd.CIPO
	id   nd.ROVR
}

// NewIdentity derives a Crypto-ID of 64, 128, 192 or 256 bits from an ECDSA
// P-256 or Ed25519 key. Each modifier gives another Crypto-ID.
func NewIdentity(key crypto.Signer, bits int, modifier uint8) (*Identity, error) {
	if bits < unitBits || bits > nd.MaxROVRUnits*unitBits || bits%unitBits != 0 {
		return nil, fmt.Errorf("apnd: a Crypto-ID has 64, 128, 192 or 256 bits, not %d", bits)
	}
	cipo := nd.CIPO{Modifier: modifier, EAROLength: uint8(bits/unitBits) + 1}
	if public, ok := encodeP256(key.Public()); ok {
		cipo.Type, cipo.PublicKey = nd.CryptoECDSA256, public
	} else if public, ok := encodeEd25519(key.Public()); ok {
		cipo.Type, cipo.PublicKey = nd.CryptoEd25519, public
	} else {
		return nil, fmt.Errorf("%w: the key is neither ECDSA P-256 nor Ed25519", ErrCryptoType)
	}
	id, err := CryptoID(&cipo)
	if err != nil {
		return nil, err
	}
	return &Identity{key: key, cipo: cipo, id: id}, nil
}

// ROVR returns the Crypto-ID.
func (i *Identity) ROVR() nd.ROVR { return i.id }

// CIPO returns a copy of the option from which the Crypto-ID derives.
func (i *Identity) CIPO() *nd.CIPO {
	cipo := i.cipo
	cipo.PublicKey = bytes.Clone(cipo.PublicKey)
	return &cipo
}

// Sign returns the signature for an NDPSO. The key is always offered the
// system's randomness, which §7.7 demands for ECDSA. A simulation that must
// repeat itself brings a crypto.Signer that ignores it.
func (i *Identity) Sign(c Challenge) ([]byte, error) {
	message, err := c.message(&i.cipo)
	if err != nil {
		return nil, err
	}
	return schemes[i.cipo.Type].sign(i.key, message)
}

// CryptoID returns the leftmost bits of the CIPO's hash, as many as fill an
// EARO of the length that it names (§4.1).
func CryptoID(cipo *nd.CIPO) (nd.ROVR, error) {
	if !Supports(cipo.Type) {
		return nd.ROVR{}, fmt.Errorf("%w %d", ErrCryptoType, cipo.Type)
	}
	units := int(cipo.EAROLength) - 1
	if units < 1 || units > nd.MaxROVRUnits {
		return nd.ROVR{}, fmt.Errorf("%w: EARO Length %d", ErrCryptoID, cipo.EAROLength)
	}
	id, _ := nd.ROVRFromSlice(schemes[cipo.Type].hash(cipo.Append(nil))[:units*nd.ROVRUnit])
	return id, nil
}

// Verify checks an answer to a challenge, in the order of §6.2: that rovr is
// the Crypto-ID of cipo, that its public key is valid (§7.8), and that the key
// made the signature. A nil cipo fails.
func Verify(cipo *nd.CIPO, rovr nd.ROVR, c Challenge, signature []byte) error {
	if cipo == nil {
		return fmt.Errorf("%w: no CIPO", ErrCryptoID)
	}
	id, err := CryptoID(cipo)
	if err != nil {
		return err
	}
	if id != rovr {
		return ErrCryptoID
	}
	message, err := c.message(cipo)
	if err != nil {
		return err
	}
	return schemes[cipo.Type].verify(cipo.PublicKey, message, signature)
}
