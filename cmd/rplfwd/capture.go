package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"rplfwd/internal/capture"
	"rplfwd/internal/control"
	"rplfwd/internal/trace"
	"rplfwd/tables"
)

func init() { commands = append(commands, captureCommand) }

// A captureRun is the flags of capture, and what it has written.
type captureRun struct {
	*env
	filter    control.CaptureFilter
	addresses []string
	path      string
	count     uint64
	duration  time.Duration

	file          *os.File
	writer        *capture.Writer
	written, lost uint64
}

func captureCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "capture",
		Short: "Write a running router's frames as pcapng",
		Long: `Write the frames that a running router takes in and puts out as pcapng, until
Ctrl-C. That includes what XDP forwards and drops, which tcpdump cannot see. Each
frame's comment gives the engine and the reason.

A filter can be repeated, or take a list. A frame must match every kind of filter
that is given. The reasons passed and handed_over are taken only when named.

` + reasonList(),
		Example: `  rplfwd capture -w mesh.pcapng --port eth1 --duration 10s
  rplfwd capture --address 2001:db8:1::ff:fe00:104 | wireshark -k -i -
  rplfwd capture --drops | tshark -l -r - -T fields -e frame.comment -e ipv6.src -e ipv6.dst`,
		Args: cobra.NoArgs,
	}
	c := &captureRun{env: e}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVarP(&c.path, "write", "w", "-", "the `FILE` to write; - is standard output")
	f.StringSliceVar(&c.filter.Ports, "port", nil, "only this `PORT`; local is the node's own packets, before they are routed")
	f.StringSliceVar(&c.addresses, "address", nil, "only with this `ADDRESS` or prefix in an IPv6 header or a source route")
	f.StringSliceVar(&c.filter.Reasons, "reason", nil, "only with this `REASON`")
	f.BoolVar(&c.filter.Drops, "drops", false, "the same as --reason with every drop")
	f.Uint64VarP(&c.count, "count", "c", 0, "stop after `N` frames")
	f.DurationVar(&c.duration, "duration", 0, "stop after this `TIME`, such as 10s")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("reason", completeReason))
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return c.run(cmd.Context(), *client) }
	return cmd
}

func reasonList() string {
	var list strings.Builder
	list.WriteString("Reasons that are drops:")
	for reason := range tables.NumReasons {
		if reason == tables.ReasonForwarded {
			list.WriteString("\n\nOther reasons:")
		}
		fmt.Fprintf(&list, "\n  %-20s %s", reason, trace.Meaning(reason))
	}
	return list.String()
}

func completeReason(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	for reason := range tables.NumReasons {
		names = append(names, cobra.CompletionWithDesc(reason.String(), trace.Meaning(reason)))
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (c *captureRun) run(ctx context.Context, client control.Client) error {
	if err := c.check(); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	err := client.Capture(ctx, c.filter, func(b control.Batch) error {
		if c.writer == nil {
			return c.begin(b.Ports, stop)
		}
		return c.write(b, stop)
	})
	if c.file != nil {
		err = errors.Join(err, c.file.Close())
	}
	if c.writer != nil {
		fmt.Fprintf(c.stderr, "frames: %d captured, %d missed\n", c.written, c.lost)
	}
	return err
}

func (c *captureRun) check() error {
	for _, text := range c.addresses {
		prefix, err := netip.ParsePrefix(text)
		if !strings.Contains(text, "/") {
			prefix, err = netip.ParsePrefix(text + "/128")
		}
		if err != nil || !prefix.Addr().Is6() {
			return fmt.Errorf("--address: %q is not an IPv6 address or prefix", text)
		}
		c.filter.Addresses = append(c.filter.Addresses, prefix)
	}
	if c.duration < 0 {
		return errors.New("--duration cannot be negative")
	}
	if _, isTerminal := terminal(c.stdout); isTerminal && c.path == "-" {
		return errors.New("pcapng is not for a terminal; pass -w FILE, or pipe it: rplfwd capture | tshark -r -")
	}
	return nil
}

// begin touches the file only now that the daemon has agreed to the capture.
func (c *captureRun) begin(ports []string, stop func()) (err error) {
	out := c.stdout
	if c.path != "-" {
		if c.file, err = os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		out = c.file
	}
	if c.writer, err = capture.NewWriter(out, ports); err != nil {
		return err
	}
	if c.duration > 0 {
		time.AfterFunc(c.duration, stop)
	}
	fmt.Fprintln(c.stderr, "capturing")
	return nil
}

func (c *captureRun) write(b control.Batch, stop func()) error {
	c.lost = b.Lost
	if room := c.count - c.written; c.count > 0 && uint64(len(b.Frames)) >= room {
		b.Frames = b.Frames[:room]
		stop()
	}
	if err := c.writer.Write(b.Frames); err != nil {
		return err
	}
	c.written += uint64(len(b.Frames))
	return nil
}

// terminal returns the descriptor of an output that is one.
func terminal(out io.Writer) (fd int, ok bool) {
	file, ok := out.(*os.File)
	if !ok {
		return 0, false
	}
	return int(file.Fd()), term.IsTerminal(int(file.Fd()))
}
