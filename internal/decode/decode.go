// Package decode explains captured frames: it takes off the link's headers, joins
// and expands 6LoWPAN, and lists the tunnels, routes and signalling of each packet.
// docs/decoding.md is its manual.
package decode

import (
	"maps"
	"net/netip"

	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/lowpan"
)

const (
	maxDatagrams = 256    // in reassembly at once
	maxPreview   = 10_000 // frames
)

// Options are what the user knows better than the capture. What is zero is learned.
type Options struct {
	Contexts  [lowpan.MaxContexts]netip.Prefix
	Root      netip.Addr
	RPIType   uint8 // what an RPI-6LoRH expands to
	IgnoreFCS bool
}

// A Decoder reads the frames of one capture, in order.
type Decoder struct {
	options     Options
	mesh        knowledge
	reassembler *linkfrag.Reassembler
	summary     Summary

	// Of the frame at hand.
	record      Record
	onRadio     bool // it is one of 802.15.4
	badChecksum bool

	scratch         lowpan.Scratch
	expanded, trial []byte
}

// New returns a Decoder that has seen no frame.
func New(o Options) *Decoder {
	return &Decoder{
		options:     o,
		mesh:        knowledgeFrom(o),
		reassembler: linkfrag.NewReassembler(maxDatagrams, linkfrag.MaxTimeout),
		summary:     Summary{NoPacket: map[string]int{}, Unreadable: map[Cause]int{}},
	}
}

// Preview learns from the start of a capture that is about to be decoded, so that
// frames which precede the first DIO or RA can be read too. It leaves errors in the
// file to the reading that follows.
func (d *Decoder) Preview(r *Reader) {
	scout := New(d.options)
	scout.mesh.keepFirst = true
	for range maxPreview {
		f, err := r.Next()
		if err != nil {
			break
		}
		scout.Decode(f)
	}
	d.mesh = scout.mesh
	d.mesh.keepFirst = false
}

// Decode reads the next frame.
func (d *Decoder) Decode(f Frame) Record {
	d.summary.Frames++
	d.onRadio, d.badChecksum = false, false
	d.record = Record{Number: d.summary.Frames, Time: f.Time, about: newLayer("",
		number("length", f.Length), number("captured", len(f.Data)).when(len(f.Data) < f.Length),
		text("interface", f.Interface), text("comment", f.Comment))}

	if err := d.link(f); err != nil {
		d.record.fault = faultOf(err)
		d.summary.Unreadable[d.record.fault.cause]++
	} else if d.record.skipped != "" {
		d.summary.NoPacket[d.record.skipped]++
	} else {
		d.summary.Packets++
	}
	if d.badChecksum {
		d.summary.BadChecksums++
	}
	return d.record
}

// Summary counts the frames so far. Fragments that still wait are unreadable in it.
func (d *Decoder) Summary() Summary {
	s := d.summary
	s.NoPacket, s.Unreadable = maps.Clone(s.NoPacket), maps.Clone(s.Unreadable)
	losses := d.reassembler.Losses
	if lost := int(losses.TimedOut + losses.Evicted + losses.Overlapped + d.reassembler.Waiting()); lost > 0 {
		s.Unreadable[causeIncomplete] = lost
		if s.NoPacket[skipFragment] -= lost; s.NoPacket[skipFragment] == 0 {
			delete(s.NoPacket, skipFragment)
		}
	}
	return s
}

func (d *Decoder) add(name string, fields ...field) {
	d.record.layers = append(d.record.layers, newLayer(name, fields...))
}

// skip ends a frame that is sound, but holds no packet.
func (d *Decoder) skip(why string) error {
	d.record.skipped = why
	return nil
}
