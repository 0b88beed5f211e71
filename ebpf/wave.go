package ebpf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/interlock-net/interlock/ebpf/internal/probe"
)

// waveLimit ends a wave whose packets are still known to be queued. The flush fails, and may be tried again.
const waveLimit = time.Minute

// proof is how much is known about some packets, from best to worst. Markers carry these numbers.
type proof uint8

const (
	// proved means that they were seen to leave.
	proved proof = iota
	// timed means that somewhere the timer stood in for that, and has run.
	timed
	// owed means that their trail was lost, and the timer has yet to run.
	owed
	// looping is like owed, and ends the rest of the flush too.
	looping
	// unfinished means that they may well be there still.
	unfinished
)

type outcome struct {
	proof  proof
	reason string
}

func (o outcome) and(other outcome) outcome {
	if other.proof > o.proof {
		return other
	}
	return o
}

// outcomeOf reads the error of a wait.
func (d *device) outcomeOf(err error) outcome {
	var unproved probe.Unproved
	switch {
	case err == nil:
		return outcome{}
	case errors.As(err, &unproved):
		return outcome{timed, fmt.Sprintf("%s: %v", d.Name, err)}
	case errors.Is(err, context.DeadlineExceeded):
		return outcome{unfinished, fmt.Sprintf("old packets are still at or beyond %s after %v", d.Name, waveLimit)}
	case errors.Is(err, context.Canceled):
		return outcome{unfinished, "the probes of " + d.Name + " were detached"}
	}
	return outcome{owed, fmt.Sprintf("%s: %v", d.Name, err)}
}

// waveKey names the waves of one flush that have the same number of links still allowed.
type waveKey struct {
	flush uint64
	hops  uint8
	// timers counts the switches on the way here at which the timer ran.
	timers uint8
}

// leastTimer is where the halving of the timer stops.
const leastTimer = 10 * time.Millisecond

// timer is how long to wait for frames that a switch does not account for. One whole timer covers the network,
// so each further switch gets half the last, and a long path does not stall writes.
func (k waveKey) timer(whole time.Duration) time.Duration {
	return max(whole>>k.timers, min(whole, leastTimer))
}

// wave follows, out of the network, the packets that had reached a device when it began.
type wave struct {
	destinations []netip.Prefix
	// outcome is set before done is closed.
	outcome outcome
	done    chan struct{}
}

// join returns a wave that covers the destinations and begins after the call.
// Waves of one key cross the device in turn, and those that wait become one, or they would multiply with the paths.
func (d *device) join(key waveKey, destinations []netip.Prefix) *wave {
	d.mu.Lock()
	defer d.mu.Unlock()
	w, crossing := d.next[key]
	if w == nil {
		w = &wave{done: make(chan struct{})}
		d.next[key] = w
	}
	w.destinations = append(w.destinations, destinations...)
	if !crossing {
		go d.run(key)
	}
	return w
}

// run runs the next wave of a key.
func (d *device) run(key waveKey) {
	d.mu.Lock()
	w := d.next[key]
	d.next[key] = nil
	d.mu.Unlock()
	crossed := sync.OnceFunc(func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.next[key] == nil {
			delete(d.next, key)
		} else {
			go d.run(key)
		}
	})
	slices.SortFunc(w.destinations, netip.Prefix.Compare)
	w.outcome = d.follow(key, slices.Compact(w.destinations), crossed)
	crossed()
	close(w.done)
}

func (d *device) follow(key waveKey, destinations []netip.Prefix, crossed func()) outcome {
	o := d.oracle
	if known, ok := o.looping.Load(key.flush); ok {
		return known.(outcome)
	}
	a, err := d.acquire()
	if err != nil {
		return outcome{owed, fmt.Sprintf("%s has no probes: %v", d.Name, err)}
	}
	defer a.users.Done()
	ctx, cancel := context.WithTimeout(a.ctx, waveLimit)
	defer cancel()

	routes, result := d.cross(ctx, a, key, destinations)
	crossed()
	if result.proof == timed {
		key.timers++
	}
	if routes.Unknown != "" {
		result = result.and(outcome{owed, d.Name + ": " + routes.Unknown})
	}
	var mu sync.Mutex
	var ports sync.WaitGroup
	left := len(routes.Ports)
	for name, onward := range routes.Ports {
		leave := func() {
			beyond := d.leave(ctx, a, name, key, onward)
			if beyond.proof == looping {
				if _, known := o.looping.LoadOrStore(key.flush, beyond); !known {
					time.AfterFunc(waveLimit, func() { o.looping.Delete(key.flush) })
				}
			}
			mu.Lock()
			defer mu.Unlock()
			result = result.and(beyond)
		}
		if left--; left > 0 {
			ports.Go(leave)
		} else {
			leave()
		}
	}
	ports.Wait()
	return result
}

// cross waits until the packets are at the device's outgoing ports. Only then does it ask which those may be,
// so that the answer takes in every rule that the packets can have met.
func (d *device) cross(ctx context.Context, a *attachment, key waveKey, destinations []netip.Prefix) (Routes, outcome) {
	options := &d.oracle.options
	q, timer := Query{Device: d.Name, Destinations: destinations, First: key.hops == options.MaxHops}, key.timer(options.Timer)
	result := d.outcomeOf(a.AwaitForwarding(ctx, timer))
	routes := options.Route(q)
	if !routes.Copies || !d.Userspace || result.proof != proved {
		return routes, result
	}
	// The first copy to leave was counted off for all of them.
	sleep(ctx, timer)
	result = d.outcomeOf(errors.Join(ctx.Err(), d.oracle.sweeper.Sweep()))
	return options.Route(q), result.and(outcome{timed, d.Name + " may copy the packets, which counts cannot follow"})
}

// leave follows the packets that are at a port.
func (d *device) leave(ctx context.Context, a *attachment, name string, key waveKey, destinations []netip.Prefix) outcome {
	o := d.oracle
	port := slices.IndexFunc(d.Ports, func(p Port) bool { return p.Name == name })
	if port < 0 {
		return outcome{owed, fmt.Sprintf("%s:%s has no probes", d.Name, name)}
	}
	peer := d.Ports[port].Peer
	if peer == (End{}) {
		result := d.outcomeOf(a.AwaitQueue(ctx, port, o.patience))
		return result.and(d.outcomeOf(o.sweeper.Sweep()))
	}
	result := d.outcomeOf(a.AwaitNeighbours(ctx, port))
	result = result.and(d.outcomeOf(a.AwaitQueue(ctx, port, o.patience)))
	if why := d.unmarkable(a, port); why != "" {
		return result.and(outcome{owed, why})
	}
	if key.hops == 0 {
		return result.and(outcome{looping, fmt.Sprintf("the packets may be looping, through %s and %s", d.Name, peer.Device)})
	}
	key.hops--
	return result.and(d.ask(ctx, a, port, marker{kind: request, waveKey: key, nonce: newID(), destinations: destinations}))
}

// unmarkable says why no marker is to be sent at a port, or returns "".
func (d *device) unmarkable(a *attachment, port int) string {
	peer := d.Ports[port].Peer.Device
	if !d.oracle.probed(peer) {
		return peer + " has no probes"
	}
	if why := a.Reordering(port); why != "" {
		return d.Name + ": " + why
	}
	if local := d.oracle.devices[peer]; local != nil {
		theirs, err := local.acquire()
		if err != nil {
			return fmt.Sprintf("%s has no probes: %v", peer, err)
		}
		theirs.users.Done()
	}
	return ""
}
