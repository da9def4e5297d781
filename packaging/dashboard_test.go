package packaging

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// A query is one expression of the dashboard, with the legend of its results.
type query struct{ Expr, LegendFormat string }

func dashboardQueries(t *testing.T) (all []query) {
	var dashboard struct {
		Panels     []struct{ Targets []query }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	must(t, json.Unmarshal([]byte(read(t, "dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		all = append(all, panel.Targets...)
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			expr := regexp.MustCompile(`^label_values\((\w+), (\w+)\)$`).ReplaceAllString(variable.Query, "sum by ($2) ($1{})")
			all = append(all, query{Expr: expr})
		}
	}
	return all
}

// served holds the values of each label of each metric.
type served map[string]map[string][]string

var (
	series   = regexp.MustCompile(`(?m)^(\w+)(?:\{(.*)\})? \S+$`)
	selector = regexp.MustCompile(`(\w+)\{([^}]*)\}`)
	matcher  = regexp.MustCompile(`(\w+)(?:=|!=|=~|!~)"([^"]*)"`)
	grouping = regexp.MustCompile(`by \(([^)]*)\)`)
	legend   = regexp.MustCompile(`\{\{(\w+)\}\}`)
	word     = regexp.MustCompile(`[a-zA-Z_]\w*`)
)

func parseMetrics(text string) served {
	all := served{}
	for _, s := range series.FindAllStringSubmatch(text, -1) {
		if all[s[1]] == nil {
			all[s[1]] = map[string][]string{"instance": {"$instance"}} // Prometheus adds this label.
		}
		for _, label := range matcher.FindAllStringSubmatch(s[2], -1) {
			all[s[1]][label[1]] = append(all[s[1]][label[1]], label[2])
		}
	}
	return all
}

// faults lists the names and values in a query that are not served. Every metric must be
// written with braces, so that none is overlooked.
func (all served) faults(q query) (faults []string) {
	fault := func(format string, args ...any) { faults = append(faults, q.Expr+": "+fmt.Sprintf(format, args...)) }
	var shown []string
	groups := grouping.FindStringSubmatch(q.Expr)
	if groups != nil {
		shown = word.FindAllString(groups[1], -1)
	}
	for _, label := range legend.FindAllStringSubmatch(q.LegendFormat, -1) {
		if groups != nil && !slices.Contains(shown, label[1]) {
			fault("the legend's %s is summed away", label[1])
		}
		shown = append(shown, label[1])
	}
	for _, s := range selector.FindAllStringSubmatch(q.Expr, -1) {
		labels := all[s[1]]
		if labels == nil {
			fault("no metric %s", s[1])
			continue
		}
		for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
			if !slices.Contains(labels[m[1]], m[2]) {
				fault("no series of %s has %s=%q", s[1], m[1], m[2])
			}
		}
		for _, label := range shown {
			if labels[label] == nil {
				fault("%s has no label %s", s[1], label)
			}
		}
	}
	for _, rest := range word.FindAllString(grouping.ReplaceAllString(selector.ReplaceAllString(q.Expr, ""), ""), -1) {
		if !slices.Contains([]string{"sum", "rate", "__rate_interval"}, rest) {
			fault("%s is not checked", rest)
		}
	}
	return faults
}

var metricsAddr = netip.MustParseAddrPort("[::1]:9550")

func (s *service) scrape(n *testbed.Node) served {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
		return n.DialTCP(s.ctx, metricsAddr)
	}}}
	response, err := client.Get(fmt.Sprintf("http://%v/metrics", metricsAddr))
	must(s.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(s.t, err)
	return parseMetrics(string(text))
}

// sendBadDIO sends a DIO that is cut short to all RPL nodes on a port.
func sendBadDIO(from *testbed.Node, port string) error {
	return from.Do(func() error {
		device, err := net.InterfaceByName(port)
		if err != nil {
			return err
		}
		conn, err := net.DialIP("ip6:ipv6-icmp", nil, &net.IPAddr{IP: net.ParseIP("ff02::1a"), Zone: fmt.Sprint(device.Index)})
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write([]byte{155, 1, 0, 0, 0, 0, 0, 0})
		return err
	})
}

func TestDashboardShowsWhatARootServes(t *testing.T) {
	t.Parallel()
	s := newService(t, unitCapabilities(t))
	_, root, router, _ := s.line()
	root.Keys = fmt.Sprintf("metrics = %q", metricsAddr)
	root.Tables = "[[port]]\nname = 'radio'\nframing = 'zep'\nlisten = '[::1]:17754'\nlink_address = '00:01'"
	must(t, s.Start(s.ctx))
	var all served
	must(t, lab.WaitFor(s.ctx, func() bool {
		must(t, sendBadDIO(router, "up")) // Its series appears with the first.
		all = s.scrape(root)
		return all["rplfwd_ignored_messages_total"] != nil
	}))

	var shown string
	for _, q := range dashboardQueries(t) {
		for _, fault := range all.faults(q) {
			t.Error(fault)
		}
		shown += q.Expr + "\n"
	}
	for name := range all {
		if strings.HasPrefix(name, "rplfwd_") {
			contains(t, shown, name+"{")
		}
	}
	for _, bad := range []query{
		{Expr: `rplfwd_redy{}`}, {Expr: `rplfwd_ready`}, {Expr: `rplfwd_port_up{name="uplink"}`}, {Expr: `rplfwd_port_up{side="up"}`},
		{Expr: `sum by (name) (rplfwd_port_up{})`}, {`rplfwd_port_up{}`, "{{name}}"}, {`sum by (side) (rplfwd_port_up{})`, "{{port}}"},
	} {
		if all.faults(bad) == nil {
			t.Errorf("the check lets %v pass", bad)
		}
	}
}

func TestDashboardIsValidPromQL(t *testing.T) {
	promtool, file := need.Tool(t, "promtool"), filepath.Join(t.TempDir(), "rules.yml")
	rules, queries := "groups:\n- name: dashboard\n  rules:\n", dashboardQueries(t)
	for i, q := range queries {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, strings.ReplaceAll(q.Expr, "$__rate_interval", "1m"))
	}
	must(t, os.WriteFile(file, []byte(rules), 0o600))
	contains(t, run(t, promtool, "check", "rules", file), fmt.Sprintf("SUCCESS: %d rules", len(queries)))
}
