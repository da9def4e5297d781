package capture

import (
	"errors"
	"fmt"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/control"
)

// A Writer writes pcapng with an interface for each port. A frame's comment gives its
// engine and reason, as "xdp: forwarded" or "afxdp: dropped: no_route".
type Writer struct{ pcap *pcapgo.NgWriter }

// NewWriter writes the start of a file.
func NewWriter(out io.Writer, ports []string) (*Writer, error) {
	if len(ports) == 0 {
		return nil, errors.New("the capture has no ports")
	}
	describe := func(port string) pcapgo.NgInterface {
		return pcapgo.NgInterface{Name: port, LinkType: layers.LinkTypeEthernet}
	}
	pcap, err := pcapgo.NewNgWriterInterface(out, describe(ports[0]), pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "rplfwd"}})
	if err != nil {
		return nil, err
	}
	for _, port := range ports[1:] {
		if _, err := pcap.AddInterface(describe(port)); err != nil {
			return nil, err
		}
	}
	return &Writer{pcap}, pcap.Flush()
}

// Write writes frames and flushes them, so that a reader has whole blocks at once.
func (w *Writer) Write(frames []control.Frame) error {
	for _, f := range frames {
		flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
		if f.Outgoing {
			flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
		}
		info := gopacket.CaptureInfo{Timestamp: f.Time, InterfaceIndex: f.Port, CaptureLength: len(f.Data), Length: len(f.Data)}
		if err := w.pcap.WritePacketWithOptions(info, f.Data, pcapgo.NgPacketOptions{Comments: []string{comment(f)}, Flags: &flags}); err != nil {
			return err
		}
	}
	return w.pcap.Flush()
}

func comment(f control.Frame) string {
	if reason, known := control.ParseReason(f.Reason); known && reason.IsDrop() {
		return fmt.Sprintf("%s: dropped: %s", f.Engine, f.Reason)
	}
	return fmt.Sprintf("%s: %s", f.Engine, f.Reason)
}
