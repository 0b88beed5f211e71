// Package parallel spreads independent pieces of work over the cores.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Workers returns how many goroutines to use, if the work could keep the given number busy.
func Workers(useful int) int {
	if useful <= 1 {
		return 1
	}
	return min(useful, runtime.GOMAXPROCS(0))
}

// For calls do for each i below n. The caller's goroutine is worker 0.
func For(n, workers int, do func(worker, i int)) {
	var (
		next  atomic.Int64
		group sync.WaitGroup
	)
	work := func(worker int) {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(worker, i)
		}
	}
	for worker := 1; worker < workers; worker++ {
		group.Go(func() { work(worker) })
	}
	work(0)
	group.Wait()
}
