package api

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// maxProposed bounds the changes of one Check, which are translated while writes wait.
const maxProposed = 10_000

// Translator says what a P4Runtime update means on one device. It is for [admission.Proposal.Translate].
type Translator = func(*p4v1.Update) admission.Update

var (
	verdicts = map[verify.Verdict]apiv1.CheckResponse_Verdict{
		verify.Holds: apiv1.CheckResponse_HOLDS, verify.Violated: apiv1.CheckResponse_VIOLATED, verify.Undecided: apiv1.CheckResponse_UNDECIDED,
	}
	repairOutcomes = map[repair.Verdict]apiv1.Repair_Outcome{
		repair.Possible: apiv1.Repair_POSSIBLE, repair.Impossible: apiv1.Repair_IMPOSSIBLE, repair.Undecided: apiv1.Repair_UNDECIDED,
	}
)

func (s *Service) Check(ctx context.Context, request *apiv1.CheckRequest) (*apiv1.CheckResponse, error) {
	changes := request.GetChanges()
	if len(changes) == 0 || len(changes) > maxProposed {
		return nil, status.Errorf(codes.InvalidArgument, "a check takes 1 to %d changes, and this one has %d", maxProposed, len(changes))
	}
	ideas := make([]admission.Idea, len(changes))
	for i, c := range changes {
		var err error
		if ideas[i], err = s.idea(c); err != nil {
			return nil, checkError(&admission.IdeaError{Index: i, Err: err})
		}
	}
	advice, err := s.Gate.Check(ctx, ideas)
	if err != nil {
		return nil, checkError(err)
	}
	response := &apiv1.CheckResponse{Verdict: verdicts[advice.Verdict], Findings: describeFindings(advice.Findings)}
	if advice.Repair != nil {
		response.Repair, err = s.describeRepair(advice)
	}
	return response, err
}

func (s *Service) idea(c *apiv1.ProposedChange) (admission.Idea, error) {
	idea := admission.Idea{Device: c.GetDevice()}
	switch translate := s.Switches[c.GetDevice()]; {
	case c.GetRoute() != nil:
		prefix, err := netip.ParsePrefix(c.GetRoute().GetPrefix())
		if err != nil || prefix != prefix.Masked() {
			return idea, fmt.Errorf("%q is not a prefix such as 10.0.2.0/24", c.GetRoute().GetPrefix())
		}
		idea.Route = admission.Route{Prefix: prefix, Ports: c.GetRoute().GetPorts(), Delete: c.GetRoute().GetDelete()}
	case c.GetUpdate().GetEntity() == nil:
		return idea, errors.New("it has neither a route nor an update with an entity")
	case translate == nil:
		return idea, fmt.Errorf("no P4Runtime switch named %q is guarded: a Linux device takes routes", c.GetDevice())
	default:
		wire, err := proto.Marshal(c.GetUpdate())
		if err != nil {
			return idea, err
		}
		idea.Translate = func() admission.Update {
			u := translate(c.GetUpdate())
			u.Wire = wire
			return u
		}
	}
	return idea, nil
}

func checkError(err error) error {
	if _, bad := errors.AsType[*admission.IdeaError](err); !bad {
		return status.FromContextError(err).Err()
	}
	code := codes.InvalidArgument
	if r, foregone := errors.AsType[*admission.Refusal](err); foregone && r.Cause == admission.Exists {
		code = codes.AlreadyExists
	} else if foregone {
		code = codes.NotFound
	}
	return status.Error(code, textfile.Printable(err.Error()))
}

func (s *Service) describeRepair(advice admission.Advice) (*apiv1.Repair, error) {
	found := advice.Repair
	r := &apiv1.Repair{
		Outcome: repairOutcomes[found.Verdict], Reason: found.Reason, Conflict: found.Conflict, OnlyUndo: found.OnlyUndo, Minimal: found.Minimal,
	}
	for _, e := range advice.Edges {
		r.Edges = append(r.Edges, &apiv1.Edge{Added: e.Added, From: e.From, Port: e.Port, To: e.To, InPorts: e.In, Packets: e.Packets})
	}
	for _, step := range advice.Steps {
		w := &apiv1.RepairWrite{Device: step.Device, Round: uint32(step.Round), Proposed: step.Idea >= 0, Rule: step.Rule}
		if route := step.Route; route != nil {
			w.Route = &apiv1.Route{Prefix: route.Prefix.String(), Ports: route.Ports, Delete: route.Delete}
		}
		if s.Switches[step.Device] != nil {
			w.Update = new(p4v1.Update)
			if err := proto.Unmarshal(step.Wire, w.GetUpdate()); err != nil {
				return nil, status.Errorf(codes.Internal, "an update for %s: %v", step.Device, err)
			}
		}
		r.Writes = append(r.Writes, w)
	}
	return r, nil
}
