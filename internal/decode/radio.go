package decode

import (
	"encoding/binary"
	"errors"
	"fmt"

	"rplfwd/internal/wire/ieee802154"
)

func (d *Decoder) capturedRadio(f Frame) error {
	switch missing := f.Length - len(f.Data); {
	// Some sniffers count an FCS that they do not store.
	case f.LinkType != linkRadioTAP && missing == ieee802154.FCSLen, f.LinkType == linkRadioNoFCS && missing == 0:
		return d.radio(f.Data, true)
	case missing > 0:
		return cutShort("the frame")
	case f.LinkType == linkRadioTAP:
		return d.tap(f.Data)
	}
	return d.radio(trimFCS(f.Data))
}

// trimFCS takes off an FCS of either size. If neither is right, it takes off two bytes.
func trimFCS(b []byte) (frame []byte, ok bool) {
	if frame, ok = ieee802154.TrimLongFCS(b); ok {
		return frame, true
	}
	return ieee802154.TrimFCS(b)
}

// radioWithAnyFCS reads a frame of Linux, whose drivers may or may not keep the FCS.
func (d *Decoder) radioWithAnyFCS(b []byte) error {
	if frame, ok := trimFCS(b); ok {
		b = frame
	}
	return d.radio(b, true)
}

// The header of LINKTYPE_IEEE802_15_4_TAP is a length and a list of TLVs.
const (
	tapUnit    = 4 // the size of the fixed part and of a TLV's head, and their alignment
	tapFCSType = 0
	tapFCS16   = 1
	tapFCS32   = 2
)

func (d *Decoder) tap(b []byte) error {
	le := binary.LittleEndian
	if len(b) < tapUnit || int(le.Uint16(b[2:])) > len(b) {
		return cutShort("the TAP header")
	}
	end := int(le.Uint16(b[2:]))
	if b[0] != 0 || end < tapUnit {
		return &fault{causeMalformed, "the TAP header has a wrong version or length"}
	}
	for at := tapUnit; at+tapUnit < end; at += tapUnit + (int(le.Uint16(b[at+2:]))+tapUnit-1)&^(tapUnit-1) {
		if le.Uint16(b[at:]) != tapFCSType {
			continue
		}
		switch b[at+tapUnit] {
		case tapFCS16:
			return d.radio(ieee802154.TrimFCS(b[end:]))
		case tapFCS32:
			return d.radio(ieee802154.TrimLongFCS(b[end:]))
		}
	}
	return d.radio(b[end:], true)
}

var (
	editions    = [...]int{ieee802154.Version2003: 2003, ieee802154.Version2006: 2006, ieee802154.Version2015: 2015}
	skipsByType = [...]string{ieee802154.Beacon: skipBeacon, ieee802154.Ack: skipAck, ieee802154.Command: skipCommand}
)

// radio reads an 802.15.4 frame whose FCS has been checked and taken off.
func (d *Decoder) radio(frame []byte, fcsOK bool) error {
	if !fcsOK && !d.options.IgnoreFCS {
		return causeBadFCS.fault()
	}
	h, payload, err := ieee802154.Parse(frame)
	if err != nil && !errors.Is(err, ieee802154.ErrEncrypted) {
		return err
	}
	pan := func(name string, p ieee802154.PAN) field {
		return text(name, fmt.Sprintf("0x%04x", p.ID)).when(p.Present)
	}
	d.onRadio = true
	d.add("ieee802154", optional("src", h.Src), optional("dst", h.Dst), pan("src_pan", h.SrcPAN), pan("dst_pan", h.DstPAN),
		number("sequence", h.Sequence).when(!h.OmitSequence), number("version", editions[h.Version]), flag("secured", h.Secured))
	switch {
	case h.Type != ieee802154.Data:
		return d.skip(skipsByType[h.Type])
	case err != nil:
		return err
	}
	return d.lowpan(payload, hop{src: h.Src, dst: h.Dst})
}
