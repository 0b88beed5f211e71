package bgp

import (
	"context"
	"log/slog"
	"time"
)

// linesPerSecond limits each kind of line, for one event can concern a million prefixes.
const linesPerSecond = 10

// journal logs what happens to single routes.
type journal struct {
	logger *slog.Logger
	kinds  map[string]*allowance
}

type allowance struct {
	since           time.Time
	logged, omitted int
}

func (j *journal) note(level slog.Level, message string, attributes ...any) {
	a := j.kinds[message]
	if a == nil {
		if a = new(allowance); j.kinds == nil {
			j.kinds = map[string]*allowance{}
		}
		j.kinds[message] = a
	}
	if time.Since(a.since) > time.Second {
		a.since, a.logged = time.Now(), 0
	}
	if a.logged++; a.logged > linesPerSecond {
		a.omitted++
		return
	}
	if a.omitted > 0 {
		attributes, a.omitted = append(attributes, "omitted", a.omitted), 0
	}
	j.logger.Log(context.Background(), level, message, attributes...)
}

func (o *Objection) attributes(more ...any) []any {
	if o.Policy != "" {
		more = append(more, "policy", o.Policy, "kind", o.Kind)
	}
	return append(more, "reason", o.Reason)
}

func (b Block) attributes(more ...any) (attributes []any) {
	if b.Prefix.IsValid() {
		attributes = append(attributes, "prefix", b.Prefix)
	}
	if b.Neighbour.IsValid() {
		attributes = append(attributes, "neighbour", b.Neighbour)
	}
	return append(append(attributes, "next-hop", b.NextHop), more...)
}
