package bmv2test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

var seeds = flag.Uint64("seeds", 2, "how many random conversations to have for each program")

// switchAddress is free in a new namespace.
const switchAddress = "127.0.0.1:9559"

func TestMemswitchAnswersAsTheRealSwitch(t *testing.T) {
	for _, program := range []string{"basic", "p4runtime", "onos-basic", "onos-fabric", "bmv2-optional"} {
		for seed := range *seeds {
			t.Run(fmt.Sprintf("%s/seed=%d", program, seed), func(t *testing.T) {
				config, lab := compiled(t, program), netlabtest.ForTest(t)
				runSwitch(t, lab, switchAddress)
				bmv2 := connect(t, lab.Dial, switchAddress, 1)
				bmv2.load(config)

				defaults, err := bmv2.read(entry.Table(&p4v1.TableEntry{IsDefaultAction: true}))
				must(t, err)
				var options memswitch.Options
				for _, e := range defaults.GetEntities() {
					options.Initial = append(options.Initial, e.GetTableEntry())
				}
				sw, err := memswitch.Start(options)
				must(t, err)
				t.Cleanup(sw.Close)
				twin := connect(t, nil, sw.Addr(), 1)
				twin.load(config)
				converse(t, seed, config, twin, bmv2)
			})
		}
	}
}

// converse sends the same random writes and reads to two switches, and fails at the first difference.
func converse(t *testing.T, seed uint64, config *p4v1.ForwardingPipelineConfig, tested, reference *controller) {
	t.Helper()
	program, err := entry.NewProgram(config.GetP4Info())
	must(t, err)
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), program: program}
	accepted := 0
	for step := range 400 {
		update := g.update()
		if corruptsBmv2(reference, program, update) {
			continue
		}
		got, want := tested.write(update), reference.write(update)
		if !recording.SameEnd(got, want) {
			t.Fatalf("step %d: %v\ngot  %s\nwant %s", step, update, explain(got), explain(want))
		}
		if want == nil {
			accepted++
		}
		compareReads(t, fmt.Sprintf("step %d: %v", step, update), tested, reference, update.GetEntity(), pick(g, wildcards()...))
	}
	const reconcile = p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT
	if got, want := tested.setPipeline(reconcile, config), reference.setPipeline(reconcile, config); status.Code(got) != status.Code(want) {
		t.Fatalf("reconciling gave %v, want %v", got, want)
	}
	compareReads(t, "reconciling", tested, reference, wildcards()...)
	if accepted < 40 {
		t.Errorf("only %d updates were accepted, which proves little", accepted)
	}
}

func compareReads(t *testing.T, after string, tested, reference *controller, filters ...*p4v1.Entity) {
	t.Helper()
	for _, filter := range filters {
		got, gotErr := tested.read(filter)
		want, wantErr := reference.read(filter)
		if status.Code(gotErr) != status.Code(wantErr) || !recording.SameAnswer(got, want) {
			t.Fatalf("after %s\nread %v\ngot  %v (%v)\nwant %v (%v)", after, filter, got, gotErr, want, wantErr)
		}
	}
}

// corruptsBmv2 recognises a MODIFY that points an entry at an empty group. bmv2 refuses it, but loses count of the
// users of the old member or group, and may then let that be deleted.
func corruptsBmv2(c *controller, program *entry.Program, u *p4v1.Update) bool {
	e := u.GetEntity().GetTableEntry()
	group := e.GetAction().GetActionProfileGroupId()
	if u.GetType() != p4v1.Update_MODIFY || group == 0 {
		return false
	}
	profile := program.Table(e.GetTableId()).GetImplementationId()
	found, _ := c.read(entry.Group(&p4v1.ActionProfileGroup{ActionProfileId: profile, GroupId: group}))
	return len(found.GetEntities()) == 1 && len(found.GetEntities()[0].GetActionProfileGroup().GetMembers()) == 0
}

func wildcards() []*p4v1.Entity {
	return []*p4v1.Entity{
		entry.Table(&p4v1.TableEntry{}), entry.Table(&p4v1.TableEntry{IsDefaultAction: true}),
		entry.Member(&p4v1.ActionProfileMember{}), entry.Group(&p4v1.ActionProfileGroup{}),
		entry.Multicast(&p4v1.MulticastGroupEntry{}), entry.Clone(&p4v1.CloneSessionEntry{}),
	}
}

func explain(err error) string { return fmt.Sprint(err, status.Convert(err).Details()) }
