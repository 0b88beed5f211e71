package agent_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// BenchmarkApply moves a thousand routes between two paths, which takes three rounds and a flush.
func BenchmarkApply(b *testing.B) {
	const prefixes = 1000
	r := startMesh(b, routes{}, testbed.Options{Policy: policies(noLoops, noHoles), Switch: memswitch.Options{NoHistory: true}})
	rule := regexp.MustCompile(`\{match: \{ip.dst: \S+\}, out: \d+\}`)
	widened := func(way routes) string {
		return rule.ReplaceAllStringFunc(way.file(), func(one string) string {
			many := make([]string, prefixes)
			for i := range many {
				many[i] = strings.Replace(one, p, fmt.Sprintf("10.%d.%d.0/24", 100+i/256, i%256), 1)
			}
			return strings.Join(many, ", ")
		})
	}
	files, next := [2]string{widened(viaS2), widened(viaS3)}, 0
	r.apply(files[next]).want(b, apiv1.Result_APPLIED)
	for b.Loop() {
		next = 1 - next
		r.apply(files[next]).want(b, apiv1.Result_APPLIED)
	}
}

// BenchmarkWritePastHeldOnes sends the same Writes to a device whose queue is full, and to one of an agent that holds nothing.
func BenchmarkWritePastHeldOnes(b *testing.B) {
	const held, turn = 1000, 200
	var rigs [2]*rig
	for side := range rigs {
		rigs[side] = start(b, testbed.Options{Policy: policies(holding(noLoops, "deadline: 1h")), Settings: "drain: 50ms"})
		rigs[side].must("s2", insert(route("10.9.0.0/16", 2)))
		rigs[side].must("s1", insert(route(q, 1)))
	}
	for i := range held {
		rigs[0].async("s1", insert(route(fmt.Sprintf("10.9.%d.%d/32", i/256, i%256), 2)))
	}
	eventually(b, "the holds", func() bool {
		time.Sleep(100 * time.Millisecond) // counting is slow
		return rigs[0].log.count("update held") == held
	})
	writes := []*p4v1.Update{modify(route(q, 3)), modify(route(q, 1))}
	var spent [2]time.Duration
	for b.Loop() {
		for side, r := range rigs {
			began := time.Now()
			for i := range turn {
				r.must("s1", writes[i%2])
			}
			spent[side] += time.Since(began)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(spent[0])/float64(spent[1]), "ratio-of-means")
}
