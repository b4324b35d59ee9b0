package transport

import (
	"net/netip"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

// Budget is what the engines that share it may take of their link. It may be used on any
// goroutine. The zero value has no limit, and leaves other traffic about half of the link.
type Budget struct{ shared pace.Budget }

// Set caps the bytes a second on the wire in each direction, unless limit is 0. With
// yield, the engines also use only what other traffic leaves.
func (b *Budget) Set(limit int64, yield bool) { b.shared.Set(pace.Terms{Limit: limit, Yield: yield}) }

// Budgeted reports which of two endpoints a Budget applies to: those that are across a
// network, or else the servers and commands here, behind which there may be one.
func Budgeted(ends [2]Endpoint) (applies [2]bool) {
	for i, e := range ends {
		applies[i] = e.form == formFar || e.form == formTunnel || e.form == formWeb || e.form == formURI && e.uri.Socket == "" && !isLoopback(e.uri.Host)
	}
	if applies == [2]bool{} {
		for i, e := range ends {
			applies[i] = e.form == formURI || e.form == formCommand
		}
	}
	return applies
}

func isLoopback(host string) bool {
	address, _ := netip.ParseAddr(host)
	return address.IsLoopback() || strings.EqualFold(host, "localhost")
}

// portion is Health.Portion. A server answers each request in one burst. A far end spreads
// it out, and compresses long ones better, but cannot be stopped before it has sent it. To
// yield takes short ones, which make no queue and show one soon.
func portion(rate int64, yields, farEnd bool) int64 {
	const page = 4096
	takes := 100 * time.Millisecond
	if yields {
		takes = 10 * time.Millisecond
	}
	if farEnd {
		takes = takes * 5 / 2
	}
	if rate == 0 {
		return 0
	}
	return max(int64(float64(rate)*takes.Seconds()), page)
}

func (e *engine) describePace(side Side, d driver.Driver, h *Health) {
	pacer := e.sides[side].Pacer
	if pacer == nil {
		return
	}
	terms, state := pacer.Terms(), pacer.State()
	farEnd, isFarEnd := d.(interface{ FarPace() pace.State })
	if isFarEnd && side == Source {
		state = farEnd.FarPace()
	}
	h.Portion = portion(pace.Lower(state.Rate, terms.Limit), terms.Yield, isFarEnd)
	h.Paced, h.Capped = state.Holding, state.HeldTo(terms.Limit)
}
