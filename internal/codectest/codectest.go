// Package codectest holds the checks that the tests of all control-message
// codecs share.
package codectest

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// A Message is a pointer to a decoded message.
type Message interface{ Append(b []byte) []byte }

// A Parser decodes one type of message.
type Parser func(msg []byte) (Message, error)

// ParserOf adapts a codec's Parse function.
func ParserOf[T any, P interface {
	*T
	Message
}](parse func([]byte) (T, error)) Parser {
	return func(msg []byte) (Message, error) {
		m, err := parse(msg)
		return P(&m), err
	}
}

// Hex decodes and joins hexadecimal strings, which may contain spaces.
func Hex(parts ...string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Join(parts, ""), " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// A Vector is a message and its bytes.
type Vector struct {
	Name  string
	Parse Parser
	Parts []string // in hexadecimal: the fixed part, then each option
	Want  Message
	// Loose marks bytes that parse as Want, but are not how Want is sent.
	Loose bool
}

// Check tests the vector in both directions, and cut short at every length:
// only a cut between two options may parse, and others must give truncated.
func (v Vector) Check(t *testing.T, isTruncated func(error) bool) {
	msg := Hex(v.Parts...)
	input := slices.Clone(msg)
	got, err := v.Parse(input)
	clear(input) // the result must not alias it
	if err != nil || !reflect.DeepEqual(got, v.Want) {
		t.Errorf("parsed %+v, %v\nwant %+v", got, err, v.Want)
	}
	const before = "odd" // options must be sized from their own start
	if sent := v.Want.Append([]byte(before)); !v.Loose && !bytes.Equal(sent, append([]byte(before), msg...)) {
		t.Errorf("sent %x\nwant %x", sent[len(before):], msg)
	}
	whole := map[int]bool{}
	for i := range v.Parts {
		whole[len(Hex(v.Parts[:i+1]...))] = true
	}
	for n := range len(msg) {
		if _, err := v.Parse(msg[:n:n]); whole[n] && err != nil || !whole[n] && !isTruncated(err) {
			t.Errorf("cut to %d of %d bytes: %v", n, len(msg), err)
		}
	}
}

// CheckStable tests that msg, if it parses, is the same after being sent again.
func CheckStable(t *testing.T, parse Parser, msg []byte) {
	first, err := parse(msg)
	if err != nil {
		return
	}
	sent := first.Append(nil)
	if second, err := parse(sent); err != nil || !reflect.DeepEqual(first, second) {
		t.Errorf("%x parsed as %+v\nsent as %x, which parsed as %+v, %v", msg, first, sent, second, err)
	}
}
