package decode

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/wire"
)

// Bounds on a file, which keep a small compressed one from filling memory.
const (
	maxRecordLen  = 16 << 20 // a frame, with all the blocks since the one before
	maxInterfaces = 4096
	maxNames      = 1 << 16 // of pcapng's Name Resolution Blocks
)

const (
	magicGzip       = "\x1f\x8b"
	magicPcapng     = 0x0a0d0d0a
	magicPcapMicros = 0xa1b2c3d4
	magicPcapNanos  = 0xa1b23c4d
)

var (
	errNotCapture = errors.New("not a pcap or pcapng file")
	errCutShort   = errors.New("the file is cut short")
	errRecordLen  = fmt.Errorf("a record is longer than %d MiB", maxRecordLen>>20)
)

// A Frame is one record of a capture file.
type Frame struct {
	Time     time.Time
	LinkType layers.LinkType
	Data     []byte
	Length   int // before the capture cut it to len(Data)

	Interface, Comment string // only in pcapng
}

// A Reader reads pcap or pcapng, gzipped or not. It never seeks.
type Reader struct {
	in     *budget
	pcap   *pcapgo.Reader
	pcapng *pcapgo.NgReader
	frames int
}

// A budget fails once it has given a number of bytes. It keeps any failure, since
// gopacket takes the early end of a gzip stream for the end of the file.
type budget struct {
	io.Reader
	left    int
	failure error
}

func (b *budget) Read(p []byte) (int, error) {
	if b.left <= 0 {
		b.failure = errRecordLen
		return 0, b.failure
	}
	n, err := b.Reader.Read(p)
	if b.left -= n; err != nil && !errors.Is(err, io.EOF) {
		b.failure = err
	}
	return n, err
}

// NewReader reads the file's header.
func NewReader(in io.Reader) (*Reader, error) {
	plain := bufio.NewReader(in)
	magic, err := plain.Peek(4)
	if strings.HasPrefix(string(magic), magicGzip) {
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(plain); err != nil {
			return nil, explain(err)
		}
		plain = bufio.NewReader(unzipped)
		magic, err = plain.Peek(4)
	}
	if errors.Is(err, io.EOF) {
		return nil, errNotCapture
	} else if err != nil {
		return nil, explain(err)
	}
	r := &Reader{in: &budget{Reader: plain, left: maxRecordLen}}
	switch binary.BigEndian.Uint32(magic) {
	case magicPcapng:
		r.pcapng, err = pcapgo.NewNgReader(r.in, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	case magicPcapMicros, magicPcapNanos, bits.ReverseBytes32(magicPcapMicros), bits.ReverseBytes32(magicPcapNanos):
		r.pcap, err = pcapgo.NewReader(r.in)
	default:
		err = errNotCapture
	}
	if err != nil {
		return nil, explain(err)
	}
	return r, nil
}

func explain(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutShort
	}
	return err
}

// Next returns the next frame, or io.EOF at a clean end. No frame follows an error.
func (r *Reader) Next() (Frame, error) {
	r.in.left = maxRecordLen
	var f Frame
	var info gopacket.CaptureInfo
	var err error
	if r.pcap != nil {
		f.LinkType = r.pcap.LinkType()
		f.Data, info, err = r.pcap.ReadPacketData()
	} else {
		info, err = r.nextBlock(&f)
	}
	if err != nil && r.in.failure != nil {
		err = r.in.failure
	}
	if errors.Is(err, io.EOF) && info.CaptureLength == 0 {
		return Frame{}, io.EOF
	} else if err != nil {
		return Frame{}, fmt.Errorf("after frame %d: %w", r.frames, explain(err))
	}
	r.frames++
	f.Time, f.Length = info.Timestamp, max(info.Length, len(f.Data))
	return f, nil
}

func (r *Reader) nextBlock(f *Frame) (info gopacket.CaptureInfo, err error) {
	var options pcapgo.NgPacketOptions
	if f.Data, info, options, err = r.pcapng.ReadPacketDataWithOptions(); err != nil {
		return info, err
	}
	if r.pcapng.NInterfaces() > maxInterfaces || r.pcapng.NNames() > maxNames {
		return info, fmt.Errorf("a section has over %d interfaces or %d names", maxInterfaces, maxNames)
	}
	device, err := r.pcapng.Interface(info.InterfaceIndex)
	f.LinkType, f.Interface, f.Comment = device.LinkType, device.Name, strings.Join(options.Comments, "; ")
	return info, err
}

// A Writer writes the packets of records as a pcap file of raw IP.
type Writer struct{ pcap *pcapgo.Writer }

// NewWriter writes the file's header.
func NewWriter(out io.Writer) (*Writer, error) {
	const snapLen = 1 << 18
	w := pcapgo.NewWriterNanos(out)
	return &Writer{w}, w.WriteFileHeader(snapLen, layers.LinkTypeRaw)
}

// Write writes a record's packet, if it has one.
func (w *Writer) Write(r *Record) error {
	if r.Packet == nil {
		return nil
	}
	info := gopacket.CaptureInfo{Timestamp: r.Time, CaptureLength: len(r.Packet), Length: wire.IPv6Len + wire.IPv6(r.Packet).PayloadLen()}
	if r.Time.IsZero() {
		info.Timestamp = time.Unix(0, 0) // gopacket would read the clock.
	}
	return w.pcap.WritePacket(info, r.Packet)
}
