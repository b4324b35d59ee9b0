// Package metrics serves a job's status to Prometheus.
package metrics

import (
	"cmp"
	"io"
	"log"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"nbdcpy/cmd/internal/status"
)

// The limits on scrapers.
const (
	maxScrapes     = 8
	maxHeaderBytes = 16 << 10
	timeout        = 10 * time.Second
)

// Server is a listening metrics endpoint.
type Server struct {
	http     *http.Server
	listener net.Listener
}

// Serve listens on HOST:PORT, or on a bare port of the loopback address. look
// returns the status of a live job, and is called concurrently.
func Serve(address string, look func() status.Status) (*Server, error) {
	if _, err := strconv.Atoi(address); err == nil {
		address = net.JoinHostPort("127.0.0.1", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(look), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true}))
	s := &Server{listener: listener, http: &http.Server{
		Handler: mux, ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: maxHeaderBytes, ErrorLog: log.New(io.Discard, "", 0),
	}}
	go func() { _ = s.http.Serve(listener) }() // it ends with Close
	return s, nil
}

// Address is where the server listens.
func (s *Server) Address() string { return s.listener.Addr().String() }

// Close stops the server.
func (s *Server) Close() {
	_ = s.http.Close()
	_ = s.listener.Close() // in case Serve has not begun
}

// collector takes one status for each scrape, so that its figures agree.
type collector func() status.Status

func (c collector) Describe(descs chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, descs) }

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s := c()
	put := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("nbdcpy_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value int64) { put(prometheus.GaugeValue, name, help, float64(value), nil) }
	counter := func(name, help string, value int64) { put(prometheus.CounterValue, name, help, float64(value), nil) }

	gauge("size_bytes", "Size of the copied range.", s.SizeBytes)
	gauge("confirmed_bytes", "Bytes that are durable on the destination in this pass.", s.ConfirmedBytes)
	gauge("bad_bytes", "Bytes of the source that cannot be read.", s.BadBytes)
	gauge("pass", "The pass, from 1.", int64(s.Pass))
	gauge("bytes_per_second", "Present rate of the copy.", s.BytesPerSecond)
	gauge("rate_cap_bytes_per_second", "Cap on the rate; 0 is none.", s.Live.RateCap)
	gauge("bwlimit_bytes_per_second", "Limit in force on the wire; 0 is none.", cmp.Or(s.Live.Sharing, new(status.Sharing)).BWLimit)
	gauge("window_bytes", "Bytes that may be in flight.", s.Live.WindowBytes)
	gauge("clients", "Clients of the export.", int64(s.Live.Clients))
	gauge("queued_bytes", "Clients' writes that are not yet confirmed.", s.Live.QueuedBytes)
	counter("read_bytes_total", "Bytes read in this pass.", s.ReadBytes)
	counter("written_bytes_total", "Bytes written in this pass.", s.WrittenBytes)
	counter("zeroed_bytes_total", "Bytes zeroed in this pass.", s.ZeroedBytes)
	counter("replayed_bytes_total", "Bytes copied again in this pass.", s.ReplayedBytes)
	counter("flushes_total", "Flushes of the destination.", s.Live.Flushes)
	put(prometheus.GaugeValue, "flush_latency_seconds", "Duration of the last flush.", s.Live.FlushSeconds, nil)
	for name, side := range map[string]status.Side{"source": s.Source, "destination": s.Destination} {
		up, labels := 0.0, prometheus.Labels{"side": name}
		if side.Link == "connected" {
			up = 1
		}
		put(prometheus.GaugeValue, "link_up", "1 while the side is connected and answering.", up, labels)
		put(prometheus.CounterValue, "reconnects_total", "Times that the side was connected again.", float64(side.Reconnects), labels)
		put(prometheus.CounterValue, "wire_bytes_total", "Bytes that this process has exchanged with the side's far end.", float64(side.WireBytes), labels)
	}
}
