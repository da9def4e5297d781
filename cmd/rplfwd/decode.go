package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"rplfwd/internal/decode"
	"rplfwd/internal/wire"
)

func init() { commands = append(commands, decodeCommand) }

// A decodeRun is the flags of decode.
type decodeRun struct {
	*env
	options                 decode.Options
	contexts                []string
	rootText, rpiType, path string
	json, quiet             bool
}

func decodeCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "decode FILE",
		Short: "Explain the packets of a capture file",
		Long: `Print each packet's tunnel, route, RPI and signalling, with 6LoWPAN expanded.

FILE is pcap or pcapng, gzipped or not; - is standard input. It may hold Ethernet,
Linux cooked, raw IP, 802.15.4 or ZEP. Contexts and the root are learned from its
RAs and DIOs, unless flags give them. Totals go to standard error, with the cause
for every frame that could not be read.`,
		Example: `  rplfwd decode mesh.pcapng.gz
  rplfwd capture | rplfwd decode --json -
  rplfwd decode radio.pcap --context fd00::/64 --root fd00::1 -q -w plain.pcap`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("decode takes one capture file, or - for standard input")
			}
			return nil
		},
	}
	d := &decodeRun{env: e}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&d.contexts, "context", nil, "a 6LoWPAN context, as `[ID=]PREFIX`; the ID is 0 if left out")
	f.StringVar(&d.rootText, "root", "", "the root's `ADDRESS`, which RFC 8138 leaves out of tunnels")
	f.StringVar(&d.rpiType, "rpi-type", "", "the option `TYPE` of a compressed RPI: 0x23 or 0x63")
	f.BoolVar(&d.options.IgnoreFCS, "ignore-fcs", false, "read 802.15.4 frames whose FCS is wrong")
	f.BoolVar(&d.json, "json", false, "print a line of JSON for each frame")
	f.BoolVarP(&d.quiet, "quiet", "q", false, "print only the totals")
	f.StringVarP(&d.path, "write", "w", "", "write the packets to `FILE` as pcap of plain IPv6; - is standard output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return d.run(cmd.Context(), args[0]) }
	return cmd
}

func (d *decodeRun) check() error {
	for _, text := range d.contexts {
		idText, prefixText, hasID := strings.Cut(text, "=")
		if !hasID {
			idText, prefixText = "0", text
		}
		id, idErr := strconv.ParseUint(idText, 10, 4)
		prefix, err := netip.ParsePrefix(prefixText)
		if idErr != nil || err != nil || !prefix.Addr().Is6() {
			return fmt.Errorf("--context: %q is not like fd00::/64 or 1=2001:db8::/64, with an ID from 0 to 15", text)
		}
		if d.options.Contexts[id].IsValid() {
			return fmt.Errorf("--context: context %d is given twice; number them, as in 1=%s", id, prefix)
		}
		d.options.Contexts[id] = prefix
	}
	if d.options.Root, _ = netip.ParseAddr(d.rootText); d.rootText != "" && !d.options.Root.Is6() {
		return fmt.Errorf("--root: %q is not an IPv6 address", d.rootText)
	}
	rpiType, ok := map[string]uint8{"": 0, "0x23": wire.RPISkip, "0x63": wire.RPIDiscard}[d.rpiType]
	if !ok {
		return fmt.Errorf("--rpi-type: %q is not 0x23 or 0x63", d.rpiType)
	}
	d.options.RPIType = rpiType
	if _, isTerminal := terminal(d.stdout); isTerminal && d.path == "-" {
		return errors.New("pcap is not for a terminal; pass -w FILE, or pipe it")
	}
	return nil
}

func (d *decodeRun) run(ctx context.Context, name string) (err error) {
	if err := d.check(); err != nil {
		return err
	}
	file := os.Stdin
	if name == "-" {
		if _, isTerminal := terminal(file); isTerminal {
			return errors.New("standard input is a terminal; name a capture file, or pipe one in")
		}
		name = "standard input"
	} else if file, err = os.Open(name); err != nil {
		return err
	} else {
		defer file.Close()
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if target, err := os.Stat(d.path); err == nil && os.SameFile(info, target) {
		return fmt.Errorf("--write: %s is the capture that is being read", d.path)
	}

	decoder := decode.New(d.options)
	if info.Mode().IsRegular() {
		if ahead, err := decode.NewReader(io.NewSectionReader(file, 0, info.Size())); err == nil {
			decoder.Preview(ahead)
		}
	}
	in := &patientReader{}
	defer in.start(ctx, file)()
	reader, err := decode.NewReader(in)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return d.decodeAll(ctx, name, in, reader, decoder)
}

// decodeAll touches the output file only now that the input is known to be a capture.
func (d *decodeRun) decodeAll(ctx context.Context, name string, in *patientReader, reader *decode.Reader, decoder *decode.Decoder) (err error) {
	text := bufio.NewWriter(d.stdout)
	packets := bufio.NewWriter(io.Discard)
	if d.path == "-" {
		packets, d.quiet = text, true
	} else if d.path != "" {
		file, openErr := os.OpenFile(d.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		packets.Reset(file)
	}
	in.outputs = []*bufio.Writer{text, packets}
	writer, err := decode.NewWriter(packets)
	for err == nil {
		frame, readErr := reader.Next()
		if readErr != nil {
			if !errors.Is(readErr, io.EOF) && ctx.Err() == nil {
				err = fmt.Errorf("%s: %w", name, readErr)
			}
			break
		}
		record := decoder.Decode(frame)
		if err = d.print(text, &record); err == nil {
			err = writer.Write(&record)
		}
	}
	for _, out := range in.outputs {
		if flushErr := out.Flush(); err == nil {
			err = flushErr
		}
	}
	if d.json {
		return errors.Join(err, json.NewEncoder(d.stderr).Encode(decoder.Summary()))
	}
	fmt.Fprint(d.stderr, decoder.Summary())
	return err
}

func (d *decodeRun) print(out *bufio.Writer, r *decode.Record) (err error) {
	switch {
	case d.quiet:
	case d.json:
		_, err = out.Write(r.AppendJSON(out.AvailableBuffer()))
	default:
		_, err = out.Write(r.AppendText(out.AvailableBuffer()))
	}
	return err
}

// A patientReader reads what may be a live capture. It flushes the outputs before it
// waits, and stops waiting on a signal.
type patientReader struct {
	pipe    *io.PipeReader
	outputs []*bufio.Writer
}

// start copies from in until ctx ends or stop is called.
func (p *patientReader) start(ctx context.Context, in io.Reader) (stop func()) {
	ctx, stop = context.WithCancel(ctx)
	var w *io.PipeWriter
	p.pipe, w = io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return stop
}

func (p *patientReader) Read(b []byte) (int, error) {
	for _, out := range p.outputs {
		out.Flush() // A bufio.Writer keeps its error for the next write.
	}
	return p.pipe.Read(b)
}
