package subprocess

import (
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/osfile"
)

// Gateway answers a command's HTTP requests. Before it fails one, it says why to complain.
type Gateway func(w http.ResponseWriter, r *http.Request, complain func(error))

// gateway is a Gateway that listens for one subprocess.
type gateway struct {
	server http.Server
	socket *os.File // O_PATH
	latest atomic.Pointer[complaint]
}

type complaint struct {
	err error
	at  time.Time
}

func openGateway(answer Gateway) (*gateway, error) {
	file, socket, err := privateSocket()
	if err != nil {
		return nil, err
	}
	listener, err := net.FileListener(file)
	if _ = file.Close(); err != nil {
		osfile.CloseQuietly(socket)
		return nil, err
	}
	g := &gateway{socket: os.NewFile(uintptr(socket), "gateway")}
	g.server.ErrorLog = log.New(io.Discard, "", 0)
	g.server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer(w, r, func(err error) {
			if r.Context().Err() == nil { // or else the command has left first
				g.latest.Store(&complaint{err, time.Now()})
			}
		})
	})
	go func() { _ = g.server.Serve(listener) }() // it ends with close
	return g, nil
}

// complaint returns why a request has just failed, or nil. A nil gateway has none.
func (g *gateway) complaint() error {
	if g == nil {
		return nil
	}
	if c := g.latest.Load(); c != nil && time.Since(c.at) <= remarkLife {
		return c.err
	}
	return nil
}

func (g *gateway) close() {
	if g != nil {
		_ = g.server.Close()
		_ = g.socket.Close()
	}
}
