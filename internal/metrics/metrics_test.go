package metrics

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"

	"rplfwd/internal/control"
)

// get serves source on a Unix socket, and fetches a path from it.
func get(t *testing.T, source Source, path string) (status int, body string) {
	t.Helper()
	t.Chdir(t.TempDir())
	const socket = "s"
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, listener, source, slog.New(slog.DiscardHandler)) }()
	defer func() {
		if stop(); <-done != nil {
			t.Error("Serve failed")
		}
	}()
	client := http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", socket)
	}}}
	response, err := client.Get("http://rplfwd" + path)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(text)
}

func TestEveryKindOfRowBecomesAMetric(t *testing.T) {
	_, body := get(t, func(context.Context) (Sample, error) {
		return Sample{
			Status: control.Status{
				Role: "root", Engine: "xdp", Ready: true,
				Ports: []control.Port{{Name: "eth1", Side: "mesh"}}, Tables: []control.Usage{{Name: "routes", Used: 3, Limit: 9}},
			},
			DODAGs: []control.DODAG{{Instance: 1, Joined: true, Rank: 256, Version: 240}, {Instance: 2}},
			Counters: []control.Counter{
				{Source: "xdp", Port: "eth1", Name: "forwarded", Count: 5},
				{Source: "local", Name: "no_route", Count: 2},
				{Source: "local", Name: "no_route", Count: 4},
				{Source: "lost", Name: "receive_ring"},
				{Source: "sent", Name: "NA", Detail: "success", Count: 7},
				{Source: "ignored", Name: "DAO", Detail: "malformed", Count: 8},
			},
		}, nil
	}, "/metrics")
	var got strings.Builder
	for line := range strings.Lines(body) {
		if strings.HasPrefix(line, "rplfwd_") {
			got.WriteString(line)
		}
	}
	const want = `rplfwd_dodag_joined{rpl_instance="1"} 1
rplfwd_dodag_joined{rpl_instance="2"} 0
rplfwd_dodag_rank{rpl_instance="1"} 256
rplfwd_dodag_version{rpl_instance="1"} 240
rplfwd_dropped_packets_total{engine="local",port="local",reason="no_route"} 6
rplfwd_ignored_messages_total{cause="malformed",type="DAO"} 8
rplfwd_info{engine="xdp",role="root"} 1
rplfwd_lost_packets_total{cause="receive_ring"} 0
rplfwd_messages_total{direction="sent",status="success",type="NA"} 7
rplfwd_packets_total{engine="xdp",port="eth1",reason="forwarded"} 5
rplfwd_port_up{port="eth1",side="mesh"} 0
rplfwd_ready 1
rplfwd_table_entries{table="routes"} 3
rplfwd_table_limit_entries{table="routes"} 9
`
	if got.String() != want {
		t.Errorf("got:\n%s", &got)
	}
}

func TestAFailedSampleFailsTheScrape(t *testing.T) {
	failing := func(context.Context) (Sample, error) { return Sample{}, errors.New("no counters") }
	if status, body := get(t, failing, "/metrics"); status != http.StatusInternalServerError || !strings.Contains(body, "no counters") {
		t.Errorf("got %d: %s", status, body)
	}
	if status, _ := get(t, failing, "/"); status != http.StatusNotFound {
		t.Errorf("another path got %d", status)
	}
}
