package bmv2test

import (
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestSwitchRestart(t *testing.T) {
	p := filledPod(t)
	s3, towardsS3 := p.switches["s3"], insert("10.0.8.0/24", forward(3))
	p.accepts("s3", insert("10.0.8.0/24", forward(1)))
	p.refuses("s1", towardsS3, codes.FailedPrecondition, "no-loops")

	s3.kill()
	if _, err := s3.stream.Recv(); status.Code(err) != codes.Unavailable {
		t.Errorf("the controller's stream ended with %v", err)
	}
	if err := p.hosts["h1"].Ping(p.hosts["h3"].address, 500*time.Millisecond); err == nil {
		t.Error("a ping crossed a dead switch")
	}
	p.refuses("s1", towardsS3, codes.FailedPrecondition, "undecided")
	p.accepts("s1", insert("10.0.7.0/24", forward(1)))

	s3.start(t)
	eventually(t, s3.arbitrate)
	s3.load(p.config)
	p.install("s3")
	p.whilePinging(func() {
		p.refusesTheLoop()
		p.accepts("s1", towardsS3)
	})
}

func TestFrozenSwitch(t *testing.T) {
	p := newPod(t, "basic", "timeout: 2s", loopPolicy)
	s3 := p.switches["s3"]
	s3.freeze(t)
	if err := s3.write(insert("10.8.0.0/16", forward(1))); err == nil {
		t.Fatal("a frozen switch confirmed a write")
	}
	// The write waits in the switch's socket, and may yet be applied.
	p.refuses("s1", insert("10.8.0.0/16", forward(3)), codes.FailedPrecondition, "no-loops")
	p.accepts("s1", insert("10.8.0.0/16", forward(4)))

	must(t, s3.cmd.Process.Signal(syscall.SIGCONT))
	eventually(t, func() error { return s3.write(insert("10.8.1.0/24", forward(2))) })
	_ = p.switches["s1"].write(modify("10.8.0.0/16", forward(3)))
	if r := p.routes(); p.loops(r) {
		t.Errorf("there is a loop in %v", r)
	}
}

func (p *pod) restartAgent() {
	p.t.Helper()
	p.agent.kill()
	p.agent.start(p.t)
	for _, s := range p.switches {
		eventually(p.t, s.arbitrate)
	}
}

func TestAgentRestart(t *testing.T) {
	p := filledPod(t)
	p.whilePinging(func() {
		p.agent.save(t, "policy.yaml", podPolicy+"  - {name: no-holes, kind: black-hole-free}\n")
		p.restartAgent()
		p.refusesTheLoop()
		p.refuses("s1", insert("10.0.8.0/24", forward(3)), codes.FailedPrecondition, "no-holes")
		p.accepts("s3", insert("10.0.8.0/24", drop()))
		p.accepts("s1", insert("10.0.8.0/24", forward(3)))
	})
}

func TestTakeover(t *testing.T) {
	p := filledPod(t)
	s3 := p.switches["s3"]
	p.whilePinging(func() {
		old := s3.controller
		s3.controller = connect(t, p.fabric.Dial, s3.front, 2)
		if notice, err := old.stream.Recv(); notice.GetArbitration().GetStatus().GetCode() != int32(codes.AlreadyExists) {
			t.Errorf("the old primary was told %v (%v)", notice, err)
		}
		for _, update := range []*p4v1.Update{looping(), insert("10.0.8.0/24", forward(1))} {
			if err := old.write(update); status.Code(err) != codes.PermissionDenied {
				t.Errorf("the old primary's write gave %s", explain(err))
			}
		}
		p.refusesTheLoop()
		p.accepts("s1", insert("10.0.8.0/24", forward(3)))
	})
}

func TestNewPipelines(t *testing.T) {
	p := filledPod(t)
	s3, towardsS3 := p.switches["s3"], insert("10.0.8.0/24", forward(3))
	p.accepts("s3", insert("10.0.8.0/24", forward(1)))
	p.whilePinging(func() {
		must(t, s3.setPipeline(p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT, p.config))
		p.refuses("s1", towardsS3, codes.FailedPrecondition, "no-loops")

		// Packets follow the old tables until the commit.
		must(t, s3.setPipeline(p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE, p.config))
		p.install("s3")
		p.refuses("s1", towardsS3, codes.FailedPrecondition, "no-loops")
		p.refusesTheLoop()
		must(t, s3.setPipeline(p4v1.SetForwardingPipelineConfigRequest_COMMIT, nil))
		p.accepts("s1", towardsS3)
	})
}
