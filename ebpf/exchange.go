package ebpf

import (
	"context"
	"fmt"
	"time"
)

const (
	// A request is sent again until it is answered, at intervals that double from firstResend to lastResend.
	firstResend = 2 * time.Millisecond
	lastResend  = 32 * time.Millisecond
	// leastPatience is how long a neighbour that was silent before gets to answer.
	leastPatience = 50 * time.Millisecond
	// maxServing bounds the requests that a device works on. More are ignored, and so sent again.
	maxServing = 1 << 14
)

// ask sends a request across a link, and returns what became of the packets that crossed before it.
func (d *device) ask(ctx context.Context, a *attachment, port int, m marker) outcome {
	o, p := d.oracle, d.Ports[port]
	answers := make(chan marker, 8)
	o.asked.Store(m.nonce, answers)
	defer o.asked.Delete(m.nonce)

	patience := o.patience
	if d.silent[port].Load() {
		patience = max(leastPatience, o.options.Timer)
	}
	payload := m.seal(o.options.Key, p.Peer)
	resend := time.NewTimer(0)
	defer resend.Stop()
	// Silence is counted in resends and not read off the clock, lest a pause of this process look like it.
	for interval, silence := firstResend, time.Duration(0); silence <= patience; interval = min(2*interval, lastResend) {
		if err := a.Send(port, payload); err != nil {
			return outcome{owed, fmt.Sprintf("%s:%s: %v", d.Name, p.Name, err)}
		}
		resend.Reset(interval)
		silence += interval
		for waiting := true; waiting; {
			select {
			case answer := <-answers:
				d.silent[port].Store(false)
				if answer.kind == finished {
					return answer.outcome
				}
				patience, silence = o.patience, 0
			case <-resend.C:
				waiting = false
			case <-ctx.Done():
				return d.outcomeOf(ctx.Err())
			}
		}
	}
	d.silent[port].Store(true)
	return outcome{owed, fmt.Sprintf("%s does not answer markers from %s:%s", p.Peer.Device, d.Name, p.Name)}
}

// receive takes a marker from the probes. It does not wait.
func (d *device) receive(port int, payload []byte) {
	m, ok := unseal(payload, d.oracle.options.Key, End{d.Name, d.Ports[port].Name})
	if !ok {
		return
	}
	if m.kind != request {
		d.oracle.deliver(m)
		return
	}
	d.mu.Lock()
	again, full := d.serving[m.nonce], len(d.serving) >= maxServing
	if !full {
		d.serving[m.nonce] = true
	}
	d.mu.Unlock()
	if again {
		d.answer(port, marker{kind: working, nonce: m.nonce})
	} else if !full {
		go d.serve(port, m)
	}
}

// serve forgets a request once it is answered. If the answer is lost, the request comes again and gets a new wave.
func (d *device) serve(port int, m marker) {
	var result outcome
	if a, err := d.acquire(); err == nil {
		if why := a.Reordering(port); why != "" {
			result = outcome{owed, d.Name + ": " + why}
		}
		a.users.Done()
		w := d.join(m.waveKey, m.destinations)
		<-w.done
		d.answer(port, marker{kind: finished, nonce: m.nonce, outcome: result.and(w.outcome)})
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.serving, m.nonce)
}

// answer needs no wire for a neighbour in this process.
func (d *device) answer(port int, m marker) {
	o, peer := d.oracle, d.Ports[port].Peer
	if o.devices[peer.Device] != nil {
		o.deliver(m)
	} else if a, err := d.acquire(); err == nil {
		defer a.users.Done()
		_ = a.Send(port, m.seal(o.options.Key, peer)) // the neighbour asks again, or gives up
	}
}

func (o *Oracle) deliver(m marker) {
	if answers, ok := o.asked.Load(m.nonce); ok {
		select {
		case answers.(chan marker) <- m:
		default:
		}
	}
}
