package apnd

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha512"
	"fmt"
	"math/big"
	"slices"
)

// edwards25519 is Crypto-Type 1: pure Ed25519 with SHA-512 (Appendix B.1).
type edwards25519 struct{}

func encodeEd25519(key crypto.PublicKey) ([]byte, bool) {
	public, ok := key.(ed25519.PublicKey)
	return slices.Clone(public), ok && len(public) == ed25519.PublicKeySize
}

func (edwards25519) hash(b []byte) []byte {
	sum := sha512.Sum512(b)
	return sum[:]
}

func (edwards25519) sign(key crypto.Signer, message []byte) ([]byte, error) {
	signature, err := key.Sign(rand.Reader, message, crypto.Hash(0))
	if err != nil {
		return nil, fmt.Errorf("apnd: signing: %w", err)
	}
	return signature, nil
}

func (edwards25519) verify(publicKey, message, signature []byte) error {
	if !validEdwardsPoint(publicKey) {
		return ErrPublicKey
	}
	if !ed25519.Verify(publicKey, message, signature) {
		return ErrSignature
	}
	return nil
}

// The curve is -x² + y² = 1 + dx²y² modulo p.
var (
	one      = big.NewInt(1)
	edwardsP = new(big.Int).Sub(new(big.Int).Lsh(one, 255), big.NewInt(19))
	edwardsD = divide(big.NewInt(-121665), big.NewInt(121666))
)

func divide(a, b *big.Int) *big.Int {
	q := new(big.Int).ModInverse(b, edwardsP)
	return q.Mod(q.Mul(q, a), edwardsP)
}

// validEdwardsPoint reports whether key encodes a point of the curve outside the
// small subgroup (§7.8). The standard library accepts the points inside, for
// which anyone can sign.
func validEdwardsPoint(key []byte) bool {
	if len(key) != ed25519.PublicKeySize {
		return false
	}
	bigEndian := slices.Clone(key)
	slices.Reverse(bigEndian)
	bigEndian[0] &^= 0x80 // the sign of x
	y := new(big.Int).SetBytes(bigEndian)
	if y.Cmp(edwardsP) >= 0 {
		return false
	}
	// dy² + 1 is never zero, since -1/d is not a square.
	yy := new(big.Int).Mul(y, y)
	xx := divide(new(big.Int).Sub(yy, one), new(big.Int).Add(new(big.Int).Mul(edwardsD, yy), one))

	// Points of order 1 and 2 have x = 0, and those of order 4 have y = 0.
	// Those of order 8 double to one of order 4, which takes x² + y² = 0.
	onCurveWithX := big.Jacobi(xx, edwardsP) == 1
	sum := new(big.Int).Add(xx, yy)
	return onCurveWithX && y.Sign() != 0 && sum.Mod(sum, edwardsP).Sign() != 0
}
