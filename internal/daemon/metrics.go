package daemon

import (
	"context"
	"fmt"
	"net"

	"rplfwd/internal/metrics"
	"rplfwd/slowpath"
)

// openMetrics listens for Prometheus, if the configuration gives an address.
func (d *daemon) openMetrics() error {
	if !d.cfg.Metrics.IsValid() {
		return nil
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(d.cfg.Metrics))
	if err != nil {
		return fmt.Errorf("metrics: %w", err)
	}
	d.onClose(func() error { listener.Close(); return nil })
	d.addTask(func(ctx context.Context) error { return metrics.Serve(ctx, listener, d.sample, d.log) })
	return nil
}

func (d *daemon) sample(ctx context.Context) (s metrics.Sample, err error) {
	if s.Counters, err = d.packetCounters(); err != nil {
		return s, err
	}
	err = d.do(ctx, func(e *slowpath.Engine) error {
		s.Status = d.status(e.Status())
		for _, g := range e.DODAGs() {
			s.DODAGs = append(s.DODAGs, d.dodagRow(g))
		}
		for _, c := range e.Counters() {
			s.Counters = append(s.Counters, messageCounterRow(c))
		}
		return nil
	})
	return s, err
}
