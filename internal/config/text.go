package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var errNotUTF8 = errors.New("has a character that is not UTF-8; save the file as UTF-8")

// toUTF8 undoes what editors and shells do to a text file, and keeps its line numbers.
// Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and refused in
// a value, since nothing tells which code page it was.
func toUTF8(text []byte) []byte {
	// Without a byte-order mark, the zeros of the first character tell: that is ASCII.
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		isFirst := func(r uint32) bool { return r == '\ufeff' || r > 0 && r < utf8.RuneSelf }
		if len(text) >= 4 && isFirst(order.Uint32(text)) {
			text = fromUTF32(text, order)
			break
		}
		if len(text) >= 2 && isFirst(uint32(order.Uint16(text))) {
			text = fromUTF16(text, order)
			break
		}
	}
	const endOfFile = "\x1a" // of DOS's copy
	text = bytes.TrimSuffix(bytes.TrimLeft(text, "\ufeff"), []byte(endOfFile))
	lineEnds := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")
	return []byte(lineEnds.Replace(strings.ToValidUTF8(string(text), string(utf8.RuneError))))
}

func fromUTF16(text []byte, order binary.ByteOrder) []byte {
	var units []uint16
	for ; len(text) >= 2; text = text[2:] {
		units = append(units, order.Uint16(text))
	}
	return append([]byte(string(utf16.Decode(units))), text...)
}

func fromUTF32(text []byte, order binary.ByteOrder) (decoded []byte) {
	for ; len(text) >= 4; text = text[4:] {
		decoded = utf8.AppendRune(decoded, rune(order.Uint32(text)))
	}
	return append(decoded, text...)
}

// bare drops what comes along with a pasted address or prefix: spaces, and a URL's brackets.
func bare(text string) string {
	text = strings.TrimSpace(text)
	inner, rest, closed := strings.Cut(text, "]")
	if inner, opened := strings.CutPrefix(inner, "["); opened && closed && (rest == "" || rest[0] == '/') {
		return inner + rest
	}
	return text
}
