package demo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// repair has the agent make up for a write and for a failure, and leaves the network as it found it.
func repair(ctx context.Context, s *stage) error {
	const subnet = "10.1.0.0/24"
	s.say("no-holes and offices-connected now have on-violation: repair.")
	if err := s.reloadPolicies(strings.NewReplacer(
		"black-hole-free}", "black-hole-free, on-violation: repair}", "among: offices}", "among: offices, on-violation: repair}",
	).Replace(policies)); err != nil {
		return err
	}
	up, _ := s.hop(s.tree.Edge[0], subnet)
	atCore, core := s.hop(s.tree.Port(up).Node, subnet)
	const towardsSubnet = 2
	route := testbed.Route(subnet, towardsSubnet)
	s.say("The controller deletes the route for %s from %s, which packets still use.", subnet, core)
	if err := s.Clients[core].Send(ctx, testbed.Delete(route)); err != nil {
		return err
	}
	if err := s.showRepair(ctx); err != nil {
		return err
	}
	s.say("The controller puts the route back.")
	if err := errors.Join(s.Clients[core].Send(ctx, testbed.Insert(route)), s.awaitWithdrawal(ctx)); err != nil {
		return err
	}

	link := s.tree.PortName(atCore)
	s.say("The link at %s fails.", link)
	if err := errors.Join(s.Agent.SetUp(link, false), s.showRepair(ctx)); err != nil {
		return err
	}
	s.say("The link comes back.")
	return errors.Join(s.Agent.SetUp(link, true), s.awaitWithdrawal(ctx), s.reloadPolicies(policies))
}

func (s *stage) reloadPolicies(text string) error {
	if err := s.WriteFile("policy.yaml", text); err != nil {
		return err
	}
	return s.Agent.Reload()
}

// showRepair waits until every policy holds, and tells where the switches differ from what the controller reads.
func (s *stage) showRepair(ctx context.Context) error {
	if err := soon(ctx, "a repair", func() (bool, error) {
		report, err := s.Agent.Audit()
		return report.Verdict() == verify.Holds, err
	}); err != nil {
		return err
	}
	places, count, err := s.overlay(ctx)
	if err == nil && count == 0 {
		return errors.New("no switch holds a repair")
	}
	s.say("Repaired: every policy holds. The agent's own entries, which the controller's reads do not show: %s.", strings.Join(places, ", "))
	return err
}

func (s *stage) awaitWithdrawal(ctx context.Context) error {
	err := soon(ctx, "the repair to be withdrawn", func() (bool, error) {
		_, count, err := s.overlay(ctx)
		return count == 0, err
	})
	if err == nil {
		s.say("The repair is no longer needed, and is withdrawn.")
	}
	return err
}

// overlay counts the entries that switches hold and the controller does not read.
func (s *stage) overlay(ctx context.Context) (places []string, total int, err error) {
	for _, name := range slices.Sorted(maps.Keys(s.Switches)) {
		read, err := s.Clients[name].Fetch(ctx, entry.Table(&p4v1.TableEntry{}))
		if err != nil {
			return nil, 0, err
		}
		hidden := slices.DeleteFunc(s.Switches[name].Installed(), func(held *p4v1.Entity) bool {
			return slices.ContainsFunc(read, func(e *p4v1.Entity) bool { return proto.Equal(e, held) })
		})
		if total += len(hidden); len(hidden) > 0 {
			places = append(places, fmt.Sprintf("%d on %s", len(hidden), name))
		}
	}
	return places, total, nil
}

// soon waits for something that the agent does in the background.
func soon(ctx context.Context, what string, happened func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		if done, err := happened(); done || err != nil {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, ctx.Err())
		}
	}
}
