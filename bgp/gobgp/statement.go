package gobgp

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	api "github.com/osrg/gobgp/v3/api"

	"github.com/interlock-net/interlock/bgp"
)

const (
	// policyName is the import policy that holds the blocks. Its statements and sets have names that begin with it.
	policyName = "interlock"
	// prefixesPerCall keeps messages small.
	prefixesPerCall = 4096
)

// scope is the prefixes that a statement is about. A prefix set holds one family.
type scope string

const (
	someIPv4   scope = "ipv4"
	someIPv6   scope = "ipv6"
	everything scope = "all"
)

// statement rejects one path. Its name is also that of its neighbour set and its prefix set.
type statement struct {
	bgp.Path
	scope scope
}

func statementOf(b bgp.Block) statement {
	switch {
	case !b.Prefix.IsValid():
		return statement{b.Path, everything}
	case b.Prefix.Addr().Is4():
		return statement{b.Path, someIPv4}
	}
	return statement{b.Path, someIPv6}
}

func (s statement) name() string {
	return strings.Join([]string{policyName, s.Neighbour.String(), s.NextHop.String(), string(s.scope)}, "/")
}

func parseStatement(name string) (s statement, ours bool) {
	parts := strings.Split(name, "/")
	if len(parts) != 4 || parts[0] != policyName {
		return s, false
	}
	neighbour, _ := netip.ParseAddr(parts[1])
	nextHop, _ := netip.ParseAddr(parts[2])
	s = statement{bgp.Path{Neighbour: neighbour, NextHop: nextHop}, scope(parts[3])}
	return s, neighbour.IsValid() && nextHop.IsValid() && slices.Contains([]scope{someIPv4, someIPv6, everything}, s.scope)
}

func (s statement) family() *api.Family {
	if s.scope == someIPv6 {
		return &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}
	}
	return &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
}

// policies edits the daemon's policies.
type policies struct{ client api.GobgpApiClient }

// add makes a statement whose prefix set exists. With anyNextHop it rejects whatever the neighbour has for the prefixes.
func (p policies) add(ctx context.Context, s statement, anyNextHop bool) error {
	neighbour := netip.PrefixFrom(s.Neighbour.WithZone(""), s.Neighbour.BitLen())
	_, err := p.client.AddDefinedSet(ctx, &api.AddDefinedSetRequest{DefinedSet: &api.DefinedSet{
		DefinedType: api.DefinedType_NEIGHBOR, Name: s.name(), List: []string{neighbour.String()},
	}})
	if err != nil {
		return err
	}
	conditions := &api.Conditions{NeighborSet: &api.MatchSet{Name: s.name()}}
	if s.scope != everything {
		conditions.PrefixSet = &api.MatchSet{Name: s.name()}
	}
	if s.scope == everything || !anyNextHop {
		conditions.NextHopInList = []string{s.NextHop.String()}
	}
	_, err = p.client.AddPolicy(ctx, &api.AddPolicyRequest{Policy: &api.Policy{Name: policyName, Statements: []*api.Statement{
		{Name: s.name(), Conditions: conditions, Actions: &api.Actions{RouteAction: api.RouteAction_REJECT}},
	}}})
	return err
}

// remove deletes as much of a statement and its sets as there is.
func (p policies) remove(ctx context.Context, s statement) error {
	named := &api.Statement{Name: s.name()}
	_, unlisted := p.client.DeletePolicy(ctx, &api.DeletePolicyRequest{
		Policy: &api.Policy{Name: policyName, Statements: []*api.Statement{named}}, PreserveStatements: true,
	})
	_, undefined := p.client.DeleteStatement(ctx, &api.DeleteStatementRequest{Statement: named, All: true})
	errs := []error{unlisted, undefined}
	for _, kind := range []api.DefinedType{api.DefinedType_NEIGHBOR, api.DefinedType_PREFIX} {
		if kind == api.DefinedType_NEIGHBOR || s.scope != everything {
			_, err := p.client.DeleteDefinedSet(ctx, &api.DeleteDefinedSetRequest{DefinedSet: &api.DefinedSet{DefinedType: kind, Name: s.name()}, All: true})
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// setPrefixes adds prefixes to a statement's set, or takes them out. A set that is replaced would be lost to the statement.
func (p policies) setPrefixes(ctx context.Context, s statement, prefixes []netip.Prefix, blocked bool) (err error) {
	if s.scope == everything {
		return nil
	}
	for some := range slices.Chunk(prefixes, prefixesPerCall) {
		set := &api.DefinedSet{DefinedType: api.DefinedType_PREFIX, Name: s.name()}
		for _, prefix := range some {
			bits := uint32(prefix.Bits())
			set.Prefixes = append(set.Prefixes, &api.Prefix{IpPrefix: prefix.String(), MaskLengthMin: bits, MaskLengthMax: bits})
		}
		if blocked {
			_, err = p.client.AddDefinedSet(ctx, &api.AddDefinedSetRequest{DefinedSet: set})
		} else {
			_, err = p.client.DeleteDefinedSet(ctx, &api.DeleteDefinedSetRequest{DefinedSet: set})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// present returns the statements of which the daemon has anything, and the blocks that they stand for.
func (p policies) present(ctx context.Context) (map[statement][]netip.Prefix, error) {
	found := map[statement][]netip.Prefix{}
	for _, kind := range []api.DefinedType{api.DefinedType_NEIGHBOR, api.DefinedType_PREFIX} {
		stream, err := p.client.ListDefinedSet(ctx, &api.ListDefinedSetRequest{DefinedType: kind})
		err = each(stream, err, func(answer *api.ListDefinedSetResponse) {
			s, ours := parseStatement(answer.GetDefinedSet().GetName())
			if !ours {
				return
			}
			if found[s] = nil; s.scope == everything {
				found[s] = []netip.Prefix{{}}
			}
			for _, member := range answer.GetDefinedSet().GetPrefixes() {
				if prefix, err := netip.ParsePrefix(member.GetIpPrefix()); err == nil {
					found[s] = append(found[s], prefix)
				}
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// assignment is the daemon's global import policies, which are the only ones that ordinary neighbours have.
type assignment struct {
	// others names those that are not ours.
	others   []string
	fallback api.RouteAction
	// first says whether ours comes first, and statements how many it has.
	first      bool
	statements int
	// rewrites is set if a policy sets next hops, so that ours may see another than the one that was refused.
	rewrites bool
}

func (p policies) assigned(ctx context.Context) (a assignment, err error) {
	stream, err := p.client.ListPolicyAssignment(ctx, &api.ListPolicyAssignmentRequest{Name: "global", Direction: api.PolicyDirection_IMPORT})
	err = each(stream, err, func(answer *api.ListPolicyAssignmentResponse) {
		a.fallback = answer.GetAssignment().GetDefaultAction()
		for i, policy := range answer.GetAssignment().GetPolicies() {
			if policy.GetName() == policyName {
				a.first, a.statements = i == 0, len(policy.GetStatements())
				continue
			}
			a.others = append(a.others, policy.GetName())
			a.rewrites = a.rewrites || slices.ContainsFunc(policy.GetStatements(), func(s *api.Statement) bool {
				return s.GetActions().GetNexthop() != nil
			})
		}
	})
	return a, err
}

// assign puts ours first if a.first says so, because the first verdict wins.
func (p policies) assign(ctx context.Context, a assignment) error {
	request := &api.PolicyAssignment{Name: "global", Direction: api.PolicyDirection_IMPORT, DefaultAction: a.fallback}
	if a.first {
		request.Policies = []*api.Policy{{Name: policyName}}
	}
	for _, name := range a.others {
		request.Policies = append(request.Policies, &api.Policy{Name: name})
	}
	_, err := p.client.SetPolicyAssignment(ctx, &api.SetPolicyAssignmentRequest{Assignment: request})
	return err
}

// defined returns the names of all policies.
func (p policies) defined(ctx context.Context) (names []string, err error) {
	stream, err := p.client.ListPolicy(ctx, &api.ListPolicyRequest{})
	err = each(stream, err, func(answer *api.ListPolicyResponse) { names = append(names, answer.GetPolicy().GetName()) })
	return names, err
}
