package metrics

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

// Bounds on what scrapers can ask of the daemon.
const (
	maxConnections = 16 // more wait their turn
	maxScrapes     = 4  // at once; more are refused
	maxHeaderBytes = 8 << 10
	readTimeout    = 5 * time.Second
	scrapeTimeout  = 10 * time.Second
)

// Serve answers GET /metrics until ctx ends, and closes the listener.
func Serve(ctx context.Context, listener net.Listener, source Source, log *slog.Logger) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collector{func() (Sample, error) {
			brief, cancel := context.WithTimeout(ctx, scrapeTimeout)
			defer cancel()
			return source(brief)
		}})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	server := &http.Server{
		Handler:        mux,
		MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout:    readTimeout, // also of an idle connection
		WriteTimeout:   2 * scrapeTimeout,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	err := server.Serve(netutil.LimitListener(listener, maxConnections))
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("serve metrics: %w", err)
}
