package nbd

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	maxOptionReplyBytes = 64 << 10
	maxOptionReplies    = 1024
)

// refusal is a server's error in reply to an option.
type refusal struct {
	code    optionReply
	message string
}

// detail is the server's own explanation, ready to append to a message.
func (r *refusal) detail() string {
	if r.message == "" {
		return ""
	}
	return " (the server says " + quote(r.message) + ")"
}

func (h *handshake) send(opt option, data []byte) error {
	b := be.AppendUint32(be.AppendUint64(h.unsent, magicOption), uint32(opt))
	b = append(be.AppendUint32(b, uint32(len(data))), data...)
	h.unsent, h.sentAt = nil, time.Now()
	return h.write(b)
}

// exchange sends an option and gives each reply of type item to take, up to the
// final reply. The refusals that end any handshake come back as errors.
func (h *handshake) exchange(opt option, data []byte, item optionReply, take func([]byte) error) (*refusal, error) {
	if err := h.send(opt, data); err != nil {
		return nil, err
	}
	for range maxOptionReplies {
		code, body, err := h.receive(opt)
		switch {
		case err != nil:
			return nil, err
		case code == repAck && len(body) == 0:
			return nil, nil
		case code == repShutdown:
			return nil, fmt.Errorf("the server is shutting down: %w", syscall.ESHUTDOWN)
		case code == repTLSRequired && h.options.TLS == nil:
			return nil, rejection("the server requires TLS; use nbds:// or nbds+unix://")
		case code&repError != 0:
			return &refusal{code, string(body)}, nil
		case code != item || take == nil:
			return nil, violation("a reply of type %d and %d bytes to option %d", code, len(body), opt)
		}
		if err := take(body); err != nil {
			return nil, err
		}
	}
	return nil, violation("more than %d replies to option %d", maxOptionReplies, opt)
}

func (h *handshake) receive(opt option) (optionReply, []byte, error) {
	var b [optionReplySize]byte
	if err := h.read(b[:]); err != nil {
		return 0, nil, err
	}
	magic, answered, length := be.Uint64(b[:]), option(be.Uint32(b[8:])), be.Uint32(b[16:])
	switch {
	case magic != magicOptionReply:
		return 0, nil, violation("an option reply with the magic %#x", magic)
	case answered != opt:
		return 0, nil, violation("a reply to option %d in place of %d", answered, opt)
	case length > maxOptionReplyBytes:
		return 0, nil, violation("an option reply of %d bytes", length)
	}
	body := make([]byte, length)
	err := h.read(body)
	return optionReply(be.Uint32(b[12:])), body, err
}

// offer sends an option without data, and reports whether the server took it.
func (h *handshake) offer(opt option) (bool, error) {
	refused, err := h.exchange(opt, nil, 0, nil)
	return refused == nil && err == nil, err
}

func (h *handshake) refusedExport(r *refusal) error {
	name := quote(h.options.Export)
	var names []string
	// The list only adorns the message, so a failure to get it does not matter.
	_, _ = h.exchange(optList, nil, repServer, func(b []byte) error {
		name, _, ok := cutString(b)
		if !ok {
			return violation("a malformed export name")
		}
		names = append(names, name)
		return nil
	})
	if r.code == repUnknown && slices.Contains(names, h.options.Export) { // nbdkit has no other way to say so
		return &RejectedError{reason: "the server cannot open its disk" + r.detail()}
	}
	reason := "the server refuses the export " + name
	if r.code == repUnknown {
		reason = "the server has no export " + name
	}
	reason += r.detail()
	if len(names) > 0 {
		reason += "; its exports are " + quoteList(names)
	}
	return &RejectedError{reason: reason}
}

func (h *handshake) selectContexts() error {
	wanted := map[string]Context{}
	var queries []string
	if h.options.Allocation {
		queries, wanted[allocationContext] = append(queries, allocationContext), Allocation
	}
	if name := bitmapPrefix + h.options.Bitmap; name != bitmapPrefix {
		queries, wanted[name] = append(queries, name), Bitmap
	}
	contexts := &h.export.contexts
	if h.export.structured && len(queries) > 0 {
		refused, err := h.queryContexts(optSetMetaContext, queries, func(id uint32, name string) error {
			c, ok := wanted[name]
			if !ok || contexts[c].active || contexts[1-c] == (contextID{id, true}) {
				return violation("the metadata context %s, unasked or repeated", quote(name))
			}
			contexts[c] = contextID{id, true}
			return nil
		})
		if err != nil {
			return err
		}
		if refused != nil {
			clear(contexts[:])
			if refused.code == repUnknown && h.options.Bitmap != "" {
				return h.refusedExport(refused)
			}
		}
	}
	if h.options.Bitmap != "" && !contexts[Bitmap].active {
		return h.missingBitmap()
	}
	return nil
}

func (h *handshake) missingBitmap() error {
	missing := &BitmapError{name: h.options.Bitmap}
	if !h.export.structured {
		return missing
	}
	// The list only adorns the message, so a failure to get it does not matter.
	_, _ = h.queryContexts(optListMetaContext, nil, func(_ uint32, name string) error {
		if name, ok := strings.CutPrefix(name, bitmapPrefix); ok {
			missing.available = append(missing.available, name)
		}
		return nil
	})
	return missing
}

func (h *handshake) queryContexts(opt option, queries []string, take func(id uint32, name string) error) (*refusal, error) {
	request := be.AppendUint32(appendString(nil, h.options.Export), uint32(len(queries)))
	for _, q := range queries {
		request = appendString(request, q)
	}
	return h.exchange(opt, request, repMetaContext, func(b []byte) error {
		if len(b) < 4 || len(b) > 4+maxString {
			return violation("a metadata context of %d bytes", len(b))
		}
		return take(be.Uint32(b), string(b[4:]))
	})
}
