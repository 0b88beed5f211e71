//go:build !race

package order_test

const thinning = 1
