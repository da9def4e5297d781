package sim

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"io"
	"math/rand/v2"
)

// newKey draws an AP-ND key of either type, whose signatures are repeatable.
func newKey(r *rand.Rand) crypto.Signer {
	for {
		secret := draw32(r)
		if r.IntN(2) == 0 {
			return ed25519.NewKeyFromSeed(secret[:])
		}
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret[:]); err == nil {
			return repeatable{key}
		}
	}
}

// repeatable signs by RFC 6979, which RFC 8928 §7.7 forbids a real node.
type repeatable struct{ *ecdsa.PrivateKey }

func (k repeatable) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return k.PrivateKey.Sign(nil, digest, opts)
}
