package apnd

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
)

// ecdsa256 is Crypto-Type 0: ECDSA on P-256 with SHA-256 (Appendix B.1).
type ecdsa256 struct{}

// Points are encoded as in SEC 1 §2.3.3 (Appendix B.3).
const (
	p256IntLen        = 32
	p256CompressedLen = 1 + p256IntLen
	p256FullLen       = 1 + 2*p256IntLen

	tagCompressed   = 0x02 // plus the lowest bit of y
	tagUncompressed = 0x04
)

// encodeP256 returns the compressed form of a key, if it is one on P-256.
func encodeP256(key crypto.PublicKey) ([]byte, bool) {
	public, ok := key.(*ecdsa.PublicKey)
	if !ok || public.Curve != elliptic.P256() {
		return nil, false
	}
	point, err := public.Bytes()
	if err != nil {
		return nil, false
	}
	point[0] = tagCompressed | point[p256FullLen-1]&1
	return point[:p256CompressedLen], true
}

// decodeP256 accepts only points of the curve other than infinity. The cofactor
// is 1, so that is the full validation of §7.8.
func decodeP256(point []byte) (*ecdsa.PublicKey, error) {
	if len(point) == p256CompressedLen {
		x, y := elliptic.UnmarshalCompressed(elliptic.P256(), point)
		if x == nil {
			return nil, ErrPublicKey
		}
		point = append([]byte{tagUncompressed}, joinInts(x, y)...)
	}
	public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return nil, ErrPublicKey
	}
	return public, nil
}

func joinInts(a, b *big.Int) []byte {
	joined := make([]byte, 2*p256IntLen)
	a.FillBytes(joined[:p256IntLen])
	b.FillBytes(joined[p256IntLen:])
	return joined
}

func (ecdsa256) hash(b []byte) []byte {
	sum := sha256.Sum256(b)
	return sum[:]
}

// sign turns a Signer's ASN.1 into r and s side by side (Appendix B.2).
func (e ecdsa256) sign(key crypto.Signer, message []byte) ([]byte, error) {
	der, err := key.Sign(rand.Reader, e.hash(message), crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("apnd: signing: %w", err)
	}
	var pair struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*p256IntLen {
		return nil, errors.New("apnd: signing: the key gave no ECDSA P-256 signature")
	}
	return joinInts(pair.R, pair.S), nil
}

func (e ecdsa256) verify(publicKey, message, signature []byte) error {
	public, err := decodeP256(publicKey)
	if err != nil {
		return err
	}
	if len(signature) != 2*p256IntLen {
		return ErrSignature
	}
	r, s := new(big.Int).SetBytes(signature[:p256IntLen]), new(big.Int).SetBytes(signature[p256IntLen:])
	if !ecdsa.Verify(public, e.hash(message), r, s) {
		return ErrSignature
	}
	return nil
}
