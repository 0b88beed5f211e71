package cli

import (
	"maps"
	"math"
	"math/bits"
	"slices"
	"time"
)

// durations sums up any number of times in bounded memory.
type durations struct {
	count        int
	sum, longest time.Duration
	// rounded counts the times by their leading bits, which keep them to a part in a thousand.
	rounded map[time.Duration]int
}

func (d *durations) add(t time.Duration) {
	const keptBits = 11
	if d.rounded == nil {
		d.rounded = map[time.Duration]int{}
	}
	dropped := max(0, bits.Len64(uint64(t))-keptBits)
	d.rounded[t>>dropped<<dropped]++
	d.count, d.sum, d.longest = d.count+1, d.sum+t, max(d.longest, t)
}

func (d *durations) mean() time.Duration { return d.sum / time.Duration(max(1, d.count)) }

// quantile returns the least time that this fraction of the times do not exceed.
func (d *durations) quantile(fraction float64) time.Duration {
	rank := int(math.Ceil(fraction * float64(d.count)))
	for _, t := range slices.Sorted(maps.Keys(d.rounded)) {
		if rank -= d.rounded[t]; rank <= 0 {
			return t
		}
	}
	return 0
}
