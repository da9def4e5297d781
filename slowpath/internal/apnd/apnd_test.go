package apnd

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/netip"
	"strings"
	"testing"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire/nd"
)

// The P-256 key is the scalar 1, so its public key is the curve's base point.
// The Ed25519 key is that of the first test vector in RFC 8032 §7.1.
const (
	p256X    = "6b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296"
	p256Y    = "4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5"
	edSeed   = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"
	edPublic = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"

	tag = "8701 55c8 0cca dd32 6ab7 e415 f148 84d0"
	// The Target Address, NonceLR and NonceLN of challenge.
	challengeBytes = "20010db8 00000000 00000000 00000007" + "a1a2a3a4a5a6" + "b1b2b3b4b5b6"
)

var (
	edKey     = ed25519.NewKeyFromSeed(codectest.Hex(edSeed))
	p256Key   = must(ecdsa.ParseRawPrivateKey(elliptic.P256(), big.NewInt(1).FillBytes(make([]byte, 32))))
	bothKeys  = map[string]crypto.Signer{"ECDSA256": p256Key, "Ed25519": edKey}
	challenge = Challenge{Target: netip.MustParseAddr("2001:db8::7"), NonceLR: codectest.Hex("a1a2a3a4a5a6"), NonceLN: codectest.Hex("b1b2b3b4b5b6")}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func rovr(b []byte) nd.ROVR {
	r, _ := nd.ROVRFromSlice(b)
	return r
}

func TestECDSA256SignsTheBytesOfTheRFC(t *testing.T) {
	for bits, earoLength := range map[int]string{64: "02", 128: "03", 192: "04", 256: "05"} {
		// Type 39, 5 units, a key of 33 bytes, Crypto-Type 0, modifier 0x5a.
		cipo := "27 05 0021 00 5a" + earoLength + "03" + p256X
		id := must(NewIdentity(p256Key, bits, 0x5a))
		if got := id.CIPO().Append(nil); !bytes.Equal(got, codectest.Hex(cipo)) {
			t.Errorf("%d bits: CIPO %x, want %s", bits, got, cipo)
		}
		if sum := sha256.Sum256(codectest.Hex(cipo)); id.ROVR() != rovr(sum[:bits/8]) {
			t.Errorf("%d bits: Crypto-ID %v, want the start of %x", bits, id.ROVR(), sum)
		}
		digest := sha256.Sum256(codectest.Hex(tag, cipo, challengeBytes, earoLength))
		sig := must(id.Sign(challenge))
		if len(sig) != 64 || !ecdsa.Verify(&p256Key.PublicKey, digest[:], new(big.Int).SetBytes(sig[:32]), new(big.Int).SetBytes(sig[32:])) {
			t.Errorf("%d bits: the standard library rejects signature %x", bits, sig)
		}
	}
}

func TestEd25519SignsTheBytesOfTheRFC(t *testing.T) {
	for bits, earoLength := range map[int]string{64: "02", 128: "03", 192: "04", 256: "05"} {
		cipo := "27 05 0020 01 5a" + earoLength + edPublic + "00" // one byte of padding
		id := must(NewIdentity(edKey, bits, 0x5a))
		if sum := sha512.Sum512(codectest.Hex(cipo)); id.ROVR() != rovr(sum[:bits/8]) {
			t.Errorf("%d bits: Crypto-ID %v, want the start of %x", bits, id.ROVR(), sum)
		}
		want := ed25519.Sign(edKey, codectest.Hex(tag, cipo, challengeBytes, earoLength))
		if got := must(id.Sign(challenge)); !bytes.Equal(got, want) {
			t.Errorf("%d bits: signature %x, want %x", bits, got, want)
		}
		if err := Verify(id.CIPO(), id.ROVR(), challenge, want); err != nil {
			t.Errorf("%d bits: %v", bits, err)
		}
	}
}

func TestVerifyTakesBothFormsOfP256Key(t *testing.T) {
	for key, header := range map[string]string{"03" + p256X: "27 05 0021", "04" + p256X + p256Y: "27 09 0041"} {
		cipo := header + "00 00 03" + key
		id := sha256.Sum256(codectest.Hex(cipo))
		digest := sha256.Sum256(codectest.Hex(tag, cipo, challengeBytes, "03"))
		r, s, err := ecdsa.Sign(rand.Reader, p256Key, digest[:])
		if err != nil {
			t.Fatal(err)
		}
		signature := codectest.Hex(fmt.Sprintf("%064x%064x", r, s))
		if err := Verify(&nd.CIPO{EAROLength: 3, PublicKey: codectest.Hex(key)}, rovr(id[:16]), challenge, signature); err != nil {
			t.Errorf("key %s: %v", key, err)
		}
	}
}

// About one signature in 128 has an r or s that begins with a zero byte, and
// every other key has an even y.
func TestManyP256KeysRoundTrip(t *testing.T) {
	short := 0
	for i := int64(1); i <= 400; i++ {
		key := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), big.NewInt(i).FillBytes(make([]byte, 32))))
		id := must(NewIdentity(repeatable{key}, DefaultBits, 0))
		sig := must(id.Sign(challenge))
		if sig[0] == 0 || sig[32] == 0 {
			short++
		}
		if err := Verify(id.CIPO(), id.ROVR(), challenge, sig); err != nil {
			t.Fatalf("scalar %d: %v", i, err)
		}
	}
	if short == 0 {
		t.Error("no signature had a short r or s")
	}
}

func TestVerifyNoticesEveryChange(t *testing.T) {
	type proof struct {
		Challenge
		cipo      *nd.CIPO
		rovr      nd.ROVR
		signature []byte
	}
	for _, tc := range []struct {
		name   string
		change func(*proof)
		want   error
	}{
		{"nothing", func(*proof) {}, nil},
		{"target", func(p *proof) { p.Target = p.Target.Next() }, ErrSignature},
		{"router's nonce", func(p *proof) { p.NonceLR = codectest.Hex("000000000000") }, ErrSignature},
		{"node's nonce", func(p *proof) { p.NonceLN = codectest.Hex("000000000000") }, ErrSignature},
		{"nonces swapped", func(p *proof) { p.NonceLN, p.NonceLR = p.NonceLR, p.NonceLN }, ErrSignature},
		{"no router's nonce", func(p *proof) { p.NonceLR = nil }, ErrNonce},
		{"short node's nonce", func(p *proof) { p.NonceLN = p.NonceLN[:5] }, ErrNonce},
		{"signature", func(p *proof) { p.signature[40] ^= 1 }, ErrSignature},
		{"zero signature", func(p *proof) { clear(p.signature) }, ErrSignature},
		{"short signature", func(p *proof) { p.signature = p.signature[:63] }, ErrSignature},
		{"long signature", func(p *proof) { p.signature = append(p.signature, 0) }, ErrSignature},
		{"no signature", func(p *proof) { p.signature = nil }, ErrSignature},
		{"ROVR cut to 64 bits", func(p *proof) { p.rovr = rovr(p.rovr.Append(nil)[:8]) }, ErrCryptoID},
		{"modifier", func(p *proof) { p.cipo.Modifier++ }, ErrCryptoID},
		{"modifier and ROVR", func(p *proof) { p.cipo.Modifier++; p.rovr = must(CryptoID(p.cipo)) }, ErrSignature},
		{"key", func(p *proof) { p.cipo.PublicKey[5] ^= 1 }, ErrCryptoID},
		{"EARO Length 0", func(p *proof) { p.cipo.EAROLength = 0 }, ErrCryptoID},
		{"EARO Length 1, no ROVR", func(p *proof) { p.cipo.EAROLength, p.rovr = 1, nd.ROVR{} }, ErrCryptoID},
		{"EARO Length 255", func(p *proof) { p.cipo.EAROLength = 255 }, ErrCryptoID},
		{"ECDSA25519", func(p *proof) { p.cipo.Type = nd.CryptoECDSA25519 }, ErrCryptoType},
		{"no CIPO", func(p *proof) { p.cipo = nil }, ErrCryptoID},
	} {
		for name, key := range bothKeys {
			id := must(NewIdentity(key, DefaultBits, 0))
			p := proof{challenge, id.CIPO(), id.ROVR(), must(id.Sign(challenge))}
			tc.change(&p)
			if err := Verify(p.cipo, p.rovr, p.Challenge, p.signature); !errors.Is(err, tc.want) {
				t.Errorf("%s, %s changed: got %v, want %v", name, tc.name, err, tc.want)
			}
		}
	}
}

func verifyWithKey(cryptoType nd.CryptoType, key, signature []byte) error {
	cipo := &nd.CIPO{Type: cryptoType, EAROLength: 3, PublicKey: key}
	return Verify(cipo, must(CryptoID(cipo)), challenge, signature)
}

func TestInvalidP256KeysAreRefused(t *testing.T) {
	for name, key := range map[string]string{
		"infinity":         "00",
		"zero coordinates": "04" + strings.Repeat("00", 64),
		"off the curve":    "04" + p256X + p256X,
		"x without a y":    "02" + strings.Repeat("00", 31) + "01",
		"x beyond p":       "02" + strings.Repeat("ff", 32),
		"unknown tag":      "05" + p256X,
		"hybrid form":      "07" + p256X + p256Y,
		"no tag":           p256X,
	} {
		if err := verifyWithKey(nd.CryptoECDSA256, codectest.Hex(key), make([]byte, 64)); !errors.Is(err, ErrPublicKey) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// With a key of small order, R = the neutral point and S = 0 is a signature of
// at least one message in eight. The standard library shows each key to be one.
func TestEd25519KeysOfSmallOrderAreRefused(t *testing.T) {
	neutral := "01" + strings.Repeat("00", 31)
	keyless := codectest.Hex(neutral, strings.Repeat("00", 32))
	for _, y := range []string{
		neutral,
		"ec" + strings.Repeat("ff", 30) + "7f", // order 2
		strings.Repeat("00", 32),               // order 4
		"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05", // order 8
		"c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
		"ed" + strings.Repeat("ff", 30) + "7f", // p, for 0
		"ee" + strings.Repeat("ff", 30) + "7f", // p + 1, for 1
	} {
		for _, sign := range []byte{0, 0x80} {
			key := codectest.Hex(y)
			key[31] |= sign
			weak := false
			for m := 0; m < 200 && !weak; m++ {
				weak = ed25519.Verify(key, []byte{byte(m)}, keyless)
			}
			if !weak {
				t.Errorf("%x is not of small order", key)
			}
			if err := verifyWithKey(nd.CryptoEd25519, key, keyless); !errors.Is(err, ErrPublicKey) {
				t.Errorf("%x: got %v", key, err)
			}
		}
	}
}

func TestEd25519KeysMustBeOnTheCurve(t *testing.T) {
	for _, key := range []string{"02" + strings.Repeat("00", 31), edPublic[2:], edPublic + "00"} {
		if err := verifyWithKey(nd.CryptoEd25519, codectest.Hex(key), make([]byte, 64)); !errors.Is(err, ErrPublicKey) {
			t.Errorf("%s: got %v", key, err)
		}
	}
	for i := range 100 {
		key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32)).Public().(ed25519.PublicKey)
		if !validEdwardsPoint(key) {
			t.Errorf("the real key %x is refused", key)
		}
	}
}

// repeatable signs by RFC 6979.
type repeatable struct{ crypto.Signer }

func (r repeatable) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return r.Signer.Sign(nil, digest, opts)
}

func TestECDSAIsRandomUnlessTheSignerInsists(t *testing.T) {
	repeats := func(key crypto.Signer) bool {
		id := must(NewIdentity(key, DefaultBits, 0))
		return bytes.Equal(must(id.Sign(challenge)), must(id.Sign(challenge)))
	}
	if repeats(p256Key) {
		t.Error("two ECDSA signatures are equal, against §7.7")
	}
	if !repeats(repeatable{p256Key}) {
		t.Error("a deterministic Signer gives two signatures")
	}
}

func TestNewIdentityRefuses(t *testing.T) {
	for _, bits := range []int{-64, 0, 32, 100, 320} {
		if _, err := NewIdentity(edKey, bits, 0); err == nil {
			t.Errorf("%d bits are accepted", bits)
		}
	}
	p384 := must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	if _, err := NewIdentity(p384, DefaultBits, 0); !errors.Is(err, ErrCryptoType) {
		t.Errorf("P-384: got %v", err)
	}
}

func FuzzVerify(f *testing.F) {
	f.Add(uint8(nd.CryptoECDSA256), codectest.Hex("03", p256X), make([]byte, 64))
	f.Add(uint8(nd.CryptoECDSA256), codectest.Hex("04", p256X, p256Y), bytes.Repeat([]byte{0xff}, 64))
	f.Add(uint8(nd.CryptoEd25519), codectest.Hex(edPublic), make([]byte, 64))
	f.Fuzz(func(t *testing.T, cryptoType uint8, key, signature []byte) {
		if verifyWithKey(nd.CryptoType(cryptoType%2), key, signature) == nil {
			t.Errorf("key %x takes signature %x, made without it", key, signature)
		}
	})
}
