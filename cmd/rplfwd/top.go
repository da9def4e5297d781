package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"rplfwd/internal/control"
	"rplfwd/tables"
)

func init() { commands = append(commands, topCommand) }

const minTopInterval = 50 * time.Millisecond

type topOptions struct {
	interval time.Duration
	count    uint
	json     bool
}

func topCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show a running router's packet rates",
		Long: `Show a running router's packets a second by port, engine and reason, and its
control messages, until Ctrl-C. A packet counts on the port that it came in on. A
terminal is redrawn; anything else gets one report after another.`,
		Example: "  rplfwd top\n  rplfwd top --interval 10s --count 1\n  rplfwd top --json | jq '.ports[].dropped'",
		Args:    cobra.NoArgs,
	}
	var o topOptions
	cmd.Flags().DurationVarP(&o.interval, "interval", "i", time.Second, "the `TIME` between reports")
	cmd.Flags().UintVarP(&o.count, "count", "n", 0, "stop after `N` reports")
	cmd.Flags().BoolVar(&o.json, "json", false, "print a line of JSON for each report")
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if o.interval < minTopInterval {
			return fmt.Errorf("--interval must be at least %v", minTopInterval)
		}
		if err := o.run(cmd.Context(), *client, e.stdout); cmd.Context().Err() == nil {
			return err
		}
		return nil
	}
	return cmd
}

func (o topOptions) run(ctx context.Context, client control.Client, out io.Writer) error {
	before, err := takeReading(ctx, client)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(o.interval)
	defer ticker.Stop()
	for n := uint(0); o.count == 0 || n < o.count; n++ {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
		after, err := takeReading(ctx, client)
		if err != nil {
			return err
		}
		if err := o.print(out, newRates(before, after)); err != nil {
			return err
		}
		before = after
	}
	return nil
}

func (o topOptions) print(out io.Writer, r rates) error {
	if o.json {
		return json.NewEncoder(out).Encode(r)
	}
	var page bytes.Buffer
	if err := printTables(&page, r.tables()); err != nil {
		return err
	}
	text := page.String() + "\n"
	if fd, ok := terminal(out); ok && o.count != 1 {
		const homeAndClear = "\x1b[H\x1b[J"
		lines := slices.Collect(strings.Lines(page.String()))
		if _, height, err := term.GetSize(fd); err == nil && height > 0 {
			lines = lines[:min(len(lines), height-1)]
		}
		text = homeAndClear + strings.Join(lines, "")
	}
	_, err := io.WriteString(out, text)
	return err
}

// A reading is a daemon's counters at one time.
type reading struct {
	at     time.Time
	status control.Status
	totals map[control.Counter]uint64
}

func takeReading(ctx context.Context, client control.Client) (reading, error) {
	status, err := control.Show(ctx, client, control.TopicStatus)
	if err != nil {
		return reading{}, err
	}
	if len(status) != 1 {
		return reading{}, errors.New("the daemon's answer is not one row")
	}
	counters, err := control.Show(ctx, client, control.TopicCounters)
	return reading{time.Now(), status[0], control.Totals(counters)}, err
}

// rates is one report, and the document that --json prints.
type rates struct {
	Time     time.Time     `json:"time"`
	Seconds  float64       `json:"seconds"`
	Ports    []portRates   `json:"ports"`
	Counters []counterRate `json:"counters"`
}

// portRates gives the packets a second that came in on a port, by the engine that
// decided on them, and how many of all those were dropped.
type portRates struct {
	Name    string  `json:"name"`
	XDP     float64 `json:"xdp"`
	AFXDP   float64 `json:"afxdp"`
	Local   float64 `json:"local"`
	Dropped float64 `json:"dropped"`
}

type counterRate struct {
	control.Counter
	Rate float64 `json:"rate"`
}

func newRates(before, after reading) rates {
	r := rates{Time: after.at, Seconds: after.at.Sub(before.at).Seconds(), Counters: []counterRate{}}
	for _, p := range after.status.Ports {
		r.Ports = append(r.Ports, portRates{Name: p.Name})
	}
	r.Ports = append(r.Ports, portRates{}) // the node's own packets
	for c, total := range after.totals {
		grown := total - before.totals[c]
		if total < before.totals[c] { // The daemon has restarted.
			grown = total
		}
		c.Count = total
		r.add(counterRate{c, float64(grown) / r.Seconds})
	}
	r.Ports[len(r.Ports)-1].Name = control.LocalPort
	slices.SortFunc(r.Counters, func(a, b counterRate) int {
		return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(b.Count, a.Count),
			cmp.Compare(a.Source, b.Source), cmp.Compare(a.Port, b.Port), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Detail, b.Detail))
	})
	return r
}

func (r *rates) add(c counterRate) {
	r.Counters = append(r.Counters, c)
	i := slices.IndexFunc(r.Ports, func(p portRates) bool { return p.Name == c.Port })
	// The Go loop counts again what XDP hands over, and a copy never came in.
	if i < 0 || !c.IsVerdict() || c.Name == tables.ReasonHandedOver.String() || c.Name == tables.ReasonCopied.String() {
		return
	}
	p := &r.Ports[i]
	switch c.Source {
	case control.SourceXDP:
		p.XDP += c.Rate
	case control.SourceAFXDP:
		p.AFXDP += c.Rate
	default:
		p.Local += c.Rate
	}
	if c.IsDrop() {
		p.Dropped += c.Rate
	}
}

// tables puts the drops before the rest, so that a short terminal shows them.
func (r rates) tables() []table {
	ports := newTable("PORT", "XDP/s", "AF_XDP/s", "LOCAL/s", "DROPPED/s")
	for _, p := range r.Ports {
		ports.add(p.Name, perSecond(p.XDP), perSecond(p.AFXDP), perSecond(p.Local), perSecond(p.Dropped))
	}
	drops := newTable("DROPPED", "ENGINE", "PORT", "RATE/s", "TOTAL")
	others := newTable("HANDLED", "ENGINE", "PORT", "RATE/s", "TOTAL")
	messages := newTable("MESSAGE", "DIRECTION", "RATE/s", "TOTAL", "DETAIL")
	for _, c := range r.Counters {
		switch rate := perSecond(c.Rate); {
		case c.Source == control.SourceLost:
			drops.add(c.Name, "", "", rate, c.Count)
		case c.IsDrop():
			drops.add(c.Name, c.Source, cmp.Or(c.Port, control.LocalPort), rate, c.Count)
		case c.Rate == 0:
		case c.IsVerdict() || c.Source == control.SourceRadio:
			others.add(c.Name, c.Source, cmp.Or(c.Port, control.LocalPort), rate, c.Count)
		default:
			messages.add(c.Name, c.Source, rate, c.Count, c.Detail)
		}
	}
	return withRows(ports, drops, others, messages)
}

func perSecond(rate float64) string {
	switch {
	case rate >= 1e6:
		return fmt.Sprintf("%.2fM", rate/1e6)
	case rate >= 1e4:
		return fmt.Sprintf("%.1fk", rate/1e3)
	case rate >= 10 || rate == 0:
		return fmt.Sprintf("%.0f", rate)
	}
	return fmt.Sprintf("%.1f", rate)
}
