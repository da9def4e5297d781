package decode

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"rplfwd/internal/wire"
)

// A Record is what was found in one frame.
type Record struct {
	Number int // from 1, as in Wireshark
	Time   time.Time
	// Packet is the plain IPv6 packet that the frame holds or completes, or nil. It
	// is valid until the next frame. It is shorter than its header says if the
	// frame is.
	Packet []byte

	about   layer // the frame itself
	layers  []layer
	skipped string // why a sound frame has no packet
	fault   *fault
}

// A layer is a header or a message, and a part is one of its options. The text and
// JSON forms are both made from these, so that they cannot differ.
type layer struct {
	name   string
	fields []field
	parts  []layer
}

func newLayer(name string, fields ...field) layer { return layer{name: name, fields: fields} }

func (l *layer) add(fields ...field) { l.fields = append(l.fields, fields...) }

func (l *layer) addPart(name string, fields ...field) {
	l.parts = append(l.parts, newLayer(name, fields...))
}

// A field is a named value. The zero one is absent, and is not printed.
type field struct {
	name  string
	kind  kind
	value string // a list's items are joined by commas
}

type kind uint8

const (
	kindNumber kind = iota + 1
	kindFlag
	kindText
	kindList
)

func number[T ~int | ~int8 | ~int64 | ~uint8 | ~uint16 | ~uint32](name string, v T) field {
	return field{name, kindNumber, strconv.FormatInt(int64(v), 10)}
}

func flag(name string, set bool) field { return field{name, kindFlag, strconv.FormatBool(set)} }

func text(name, s string) field { return field{name, kindText, s}.when(s != "") }

func hexBytes(name string, b []byte) field { return text(name, fmt.Sprintf("%x", b)) }

func list(name string, items []string) field { return field{name, kindList, strings.Join(items, ",")} }

// optional is an address, prefix or ROVR, whose zero value stands for none.
func optional[T interface {
	IsValid() bool
	String() string
}](name string, v T) field {
	return text(name, v.String()).when(v.IsValid())
}

func address(name string, a wire.Addr) field { return optional[netip.Addr](name, a.Netip()) }

func (f field) when(present bool) field {
	if !present {
		return field{}
	}
	return f
}

const timeLayout = "2006-01-02T15:04:05.000000000Z"

// AppendText appends a line for the frame, and an indented one for each layer.
func (r *Record) AppendText(b []byte) []byte {
	b = r.Time.UTC().AppendFormat(fmt.Appendf(b, "#%d ", r.Number), timeLayout)
	b = r.about.appendText(b, 0)
	for _, l := range r.layers {
		b = l.appendText(b, 1)
	}
	if r.skipped != "" {
		b = fmt.Appendf(b, "  no packet: %s\n", r.skipped)
	}
	if r.fault != nil {
		b = fmt.Appendf(b, "  unreadable: %s: %s\n", r.fault.cause, r.fault.detail)
	}
	return b
}

func (l *layer) appendText(b []byte, depth int) []byte {
	b = append(append(b, strings.Repeat("  ", depth)...), l.name...)
	for _, f := range l.fields {
		if f.value == "" || f.kind == kindFlag && f.value == "false" {
			continue
		}
		if b = append(append(b, ' '), f.name...); f.kind == kindFlag {
			continue
		}
		// A file's comments must not be able to drive the terminal.
		if b = append(b, '='); strings.ContainsFunc(f.value, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' }) {
			b = strconv.AppendQuote(b, f.value)
		} else {
			b = append(b, f.value...)
		}
	}
	b = append(b, '\n')
	for _, part := range l.parts {
		b = part.appendText(b, depth+1)
	}
	return b
}

// AppendJSON appends one line that holds one object.
func (r *Record) AppendJSON(b []byte) []byte {
	b = fmt.Appendf(b, `{"frame":%d,"time":"%s"`, r.Number, r.Time.UTC().Format(timeLayout))
	b = appendJSONFields(b, r.about.fields...)
	b = appendJSONLayers(b, "layers", r.layers)
	b = appendJSONFields(b, text("no_packet", r.skipped))
	if r.fault != nil {
		b = appendJSONFields(b, text("unreadable", string(r.fault.cause)), text("detail", r.fault.detail))
	}
	return append(b, "}\n"...)
}

func appendJSONLayers(b []byte, name string, layers []layer) []byte {
	b = fmt.Appendf(b, `,"%s":[`, name)
	for i, l := range layers {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendJSONFields(fmt.Appendf(b, `{"layer":"%s"`, l.name), l.fields...)
		if len(l.parts) > 0 {
			b = appendJSONLayers(b, "parts", l.parts)
		}
		b = append(b, '}')
	}
	return append(b, ']')
}

func appendJSONFields(b []byte, fields ...field) []byte {
	for _, f := range fields {
		value := f.value
		switch f.kind {
		case 0:
			continue
		case kindText:
			quoted, _ := json.Marshal(value) // Any string can be marshalled.
			value = string(quoted)
		case kindList: // Items are names and addresses, which need no escapes.
			if value != "" {
				value = `"` + strings.ReplaceAll(value, ",", `","`) + `"`
			}
			value = "[" + value + "]"
		}
		b = fmt.Appendf(b, `,"%s":%s`, f.name, value)
	}
	return b
}
