//go:build race

package order_test

// thinning divides the work of the long tests, for which the race detector has no time.
const thinning = 10
