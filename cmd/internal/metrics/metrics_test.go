package metrics

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"nbdcpy/cmd/internal/status"
)

func TestAScrapeOfABarePortOnLoopbackShowsTheStatus(t *testing.T) {
	server, err := Serve("0", func() status.Status {
		return status.Status{ConfirmedBytes: 42, Source: status.Side{Reconnects: 3, WireBytes: 7, Link: "connected"}, Live: &status.Live{FlushSeconds: 0.25}}
	})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	if !strings.HasPrefix(server.Address(), "127.0.0.1:") {
		t.Fatalf("listening on %s", server.Address())
	}
	response, err := http.Get("http://" + server.Address() + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	for _, want := range []string{
		"nbdcpy_confirmed_bytes 42", `nbdcpy_reconnects_total{side="source"} 3`, `nbdcpy_link_up{side="destination"} 0`, "nbdcpy_flush_latency_seconds 0.25",
		`nbdcpy_wire_bytes_total{side="source"} 7`,
	} {
		if !strings.Contains(string(page), want+"\n") {
			t.Errorf("no %s in\n%s", want, page)
		}
	}
}
