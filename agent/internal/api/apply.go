package api

import (
	"context"
	"errors"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/plugins/format"
)

type applyStream = grpc.ServerStreamingServer[apiv1.ApplyResponse]

func (s *Service) Apply(request *apiv1.ApplyRequest, stream applyStream) error {
	doc, err := format.Parse("network", []byte(request.GetNetwork()), format.Options{Format: format.Native})
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	goals, err := s.Gate.Goals(doc.Network, request.GetDevices())
	if err != nil {
		return rollError(err)
	}
	return s.roll(goals, request.GetDryRun(), stream)
}

func (s *Service) Begin(context.Context, *apiv1.BeginRequest) (*apiv1.BeginResponse, error) {
	id, err := s.Transactions.Begin()
	return &apiv1.BeginResponse{Transaction: id}, err
}

func (s *Service) Commit(request *apiv1.CommitRequest, stream applyStream) error {
	goals, err := s.Transactions.Goals(request.GetTransaction(), request.GetDryRun())
	if err != nil {
		return err
	}
	return s.roll(goals, request.GetDryRun(), stream)
}

func (s *Service) Abort(_ context.Context, request *apiv1.AbortRequest) (*apiv1.AbortResponse, error) {
	_, err := s.Transactions.Goals(request.GetTransaction(), false)
	return &apiv1.AbortResponse{}, err
}

func (s *Service) roll(goals []admission.Goal, dryRun bool, stream applyStream) error {
	r := &reporter{stream: stream}
	defer r.senders.Wait()
	result, err := s.Gate.Roll(stream.Context(), goals, dryRun, r)
	if err != nil {
		return rollError(err)
	}
	r.send(&apiv1.ApplyResponse{Event: &apiv1.ApplyResponse_Result{Result: &apiv1.Result{
		Outcome: outcomes[result.Outcome], Reason: result.Reason, Findings: describeFindings(result.Findings),
		Installed: describeChanges(result.Installed), Unconfirmed: describeChanges(result.Unconfirmed),
	}}})
	return nil
}

var outcomes = map[admission.Outcome]apiv1.Result_Outcome{
	admission.Applied: apiv1.Result_APPLIED, admission.Planned: apiv1.Result_PLANNED,
	admission.Impossible: apiv1.Result_IMPOSSIBLE, admission.Unsettled: apiv1.Result_UNDECIDED,
	admission.RolledBack: apiv1.Result_ROLLED_BACK, admission.Stopped: apiv1.Result_STOPPED,
}

func rollError(err error) error {
	switch _, hasStatus := status.FromError(err); {
	case hasStatus:
		return err
	case errors.Is(err, admission.ErrBadGoal):
		return status.Error(codes.InvalidArgument, err.Error())
	case errors.Is(err, admission.ErrContended):
		return status.Error(codes.Aborted, err.Error())
	case errors.Is(err, admission.ErrClosed):
		return status.Error(codes.Unavailable, err.Error())
	case errors.Is(err, admission.ErrBusy):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	}
	return status.Error(codes.Internal, err.Error())
}

// reporter sends events in order. A client that is slow to read them does not delay the plan.
type reporter struct {
	stream  applyStream
	senders sync.WaitGroup
	// last is closed once the last event has been sent.
	last chan struct{}
}

func (r *reporter) send(event *apiv1.ApplyResponse) {
	before, sent := r.last, make(chan struct{})
	r.last = sent
	r.senders.Go(func() {
		defer close(sent)
		if before != nil {
			<-before
		}
		_ = r.stream.Send(event) // a failure ends the stream's context, and so the plan
	})
}

func (r *reporter) Planned(p admission.Plan) {
	plan := &apiv1.Plan{Minimal: p.Minimal, BackBecause: p.BackBecause}
	for _, round := range p.Rounds {
		plan.Rounds = append(plan.Rounds, &apiv1.Round{Changes: describeChanges(round.Changes), Flush: round.Flush})
	}
	r.send(&apiv1.ApplyResponse{Event: &apiv1.ApplyResponse_Plan{Plan: plan}})
}

func (r *reporter) Installed(round int) { r.step(apiv1.Step_INSTALLED, round) }

func (r *reporter) Flushed(round int) { r.step(apiv1.Step_FLUSHED, round) }

func (r *reporter) step(kind apiv1.Step_Kind, round int) {
	r.send(&apiv1.ApplyResponse{Event: &apiv1.ApplyResponse_Step{Step: &apiv1.Step{Kind: kind, Round: uint32(round)}}})
}

func describeChanges(changes []admission.Change) []*apiv1.Change {
	described := make([]*apiv1.Change, len(changes))
	for i, c := range changes {
		described[i] = &apiv1.Change{Device: c.Device, Op: c.Op, Rule: c.Rule}
	}
	return described
}
