package config

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"fmt"
)

// LoadPrivateKey reads an AP-ND key as `openssl genpkey` writes it.
func LoadPrivateKey(path string) (crypto.Signer, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, err
	}
	if key := parsePrivateKey(text); key != nil {
		return key, nil
	}
	return nil, fmt.Errorf("%s is not an Ed25519 or P-256 private key in PKCS #8 PEM; make one with: openssl genpkey -algorithm ed25519", path)
}

// parsePrivateKey returns nil for anything but a key that AP-ND can use.
func parsePrivateKey(text []byte) crypto.Signer {
	if block, _ := pem.Decode(toUTF8(text)); block != nil {
		// A key that does not parse has no type, and gets the same advice.
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		switch key := key.(type) {
		case ed25519.PrivateKey:
			return key
		case *ecdsa.PrivateKey:
			if key.Curve == elliptic.P256() {
				return key
			}
		}
	}
	return nil
}
