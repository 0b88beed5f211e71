package bench_test

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/ibgp"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	_ "github.com/interlock-net/interlock/plugins/format/gml"
)

// BenchmarkBGPChurn checks each FIB change that five minutes of BGP updates cause, as replay --mrt does, on the two
// connected maps of the Topology Zoo whose sizes are on either side of VeriFlow's 172 routers.
// The time includes a witness for each transient loop.
func BenchmarkBGPChurn(b *testing.B) {
	zoo, err := textfile.Open(testenv.Data(b, "zoo", "zoo.tar.gz"))
	check(b, err)
	file, err := os.Open(testenv.Data(b, "bgp", "updates.20160811.1600.gz"))
	check(b, err)
	trace := &ibgp.Trace{}
	_, err = trace.Add(file.Name(), file)
	check(b, err)
	check(b, file.Close())
	for _, name := range []string{"UsCarrier", "Cogentco"} {
		b.Run(name, func(b *testing.B) {
			files, err := zoo.Open(name + ".gml")
			check(b, err)
			doc, err := format.Read(files, format.Options{})
			check(b, err)
			var took time.Duration
			var verdicts [verify.Violated + 1]int
			for b.Loop() {
				mesh, err := ibgp.New(doc.Network, trace, ibgp.Borders{})
				check(b, err)
				v := loaded(b, doc.Network, loopFree)
				check(b, v.LoadFrom(mesh.Start()))
				for step := range mesh.Steps() {
					start := time.Now()
					for change := range slices.Chunk(step.Changes, 1) {
						if err := v.Apply(change...); err != nil {
							b.Fatal(err)
						}
						verdicts[v.Judge(verify.ByPacket).Verdict()]++
						v.Commit()
					}
					took += time.Since(start)
				}
				if v.Audit(nil).Verdict() != verify.Holds || verdicts[verify.Violated] == 0 || verdicts[verify.Undecided] > 0 {
					b.Fatalf("want loops while routes spread, and none at the end: the verdicts count %v", verdicts)
				}
			}
			changes := float64(verdicts[verify.Holds] + verdicts[verify.Violated])
			micros := took.Seconds() * 1e6 / changes
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(doc.Nodes()), "routers")
			b.ReportMetric(changes/float64(b.N), "changes")
			b.ReportMetric(float64(verdicts[verify.Violated]/b.N), "loops")
			report(b, micros, "µs/change", "under 10", micros < 10)
		})
	}
}
