package p4front

import (
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func wantCode(t *testing.T, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func begin(t *testing.T, all *Transactions) string {
	t.Helper()
	id, err := all.Begin()
	wantCode(t, err, codes.OK)
	return id
}

func TestTransactionsShareTheirLimitsUntilTheyAreIdle(t *testing.T) {
	for name, overHalf := range map[string]*p4v1.WriteRequest{
		"updates": {Updates: make([]*p4v1.Update, maxBracketed/2+1)},
		"bytes":   {Role: string(make([]byte, maxBracketBytes/2))},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				all := new(Transactions)
				idle, busy := begin(t, all), begin(t, all)
				wantCode(t, all.add(idle, nil, overHalf), codes.OK)
				wantCode(t, all.add(busy, nil, overHalf), codes.ResourceExhausted)
				time.Sleep(transactionIdle)
				wantCode(t, all.add(busy, nil, overHalf), codes.ResourceExhausted)
				time.Sleep(time.Second)
				wantCode(t, all.add(busy, nil, overHalf), codes.OK)
				wantCode(t, all.add(idle, nil, new(p4v1.WriteRequest)), codes.NotFound)
			})
		})
	}
}

func TestOnlySoManyTransactionsAreOpen(t *testing.T) {
	all, last := new(Transactions), ""
	for range maxTransactions {
		last = begin(t, all)
	}
	_, err := all.Begin()
	wantCode(t, err, codes.ResourceExhausted)
	_, err = all.Goals(last, false)
	wantCode(t, err, codes.OK)
	begin(t, all)
}
