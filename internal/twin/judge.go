package twin

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Status is the twin's answer on one [Case].
type Status uint8

// The answers.
const (
	Holds Status = iota
	// Undecided means that the answer depends on an Unknown action.
	Undecided
	Violated
	// Unsure means that the twin itself cannot tell: there are too many paths to list, or endlessly many.
	Unsure
)

func (s Status) String() string { return [...]string{"holds", "undecided", "violated", "unsure"}[s] }

// Aspect is a part of a policy that is judged apart.
type Aspect string

// The aspects. They are spelt as the verifier spells its kinds of finding.
const (
	Loop        Aspect = "loop"
	BlackHole   Aspect = "black-hole"
	Unreachable Aspect = "unreachable"
	Leak        Aspect = "leak"
	Bypass      Aspect = "bypass"
	TooLong     Aspect = "too-long"
	WrongPath   Aspect = "path"
	Temporal    Aspect = "ltl"
	WrongHeader Aspect = "header"
	NoSuchPath  Aspect = "no-such-path"
	TooFewPaths Aspect = "too-few-paths"
	Unbalanced  Aspect = "unbalanced"
)

// None stands for the target or the packet of a case that has none.
const None = -1

// Case is one question: does an aspect of a policy hold for a packet from a source?
type Case struct {
	Policy string
	Aspect Aspect
	// Part tells apart the aspects of one policy that are spelt alike.
	Part int
	// Source and In are where the packet starts, and Target is the first node of the target.
	Source, Target network.Node
	In             network.Port
	// Packet is an index into the packets given, or [None] for a question about all of them together.
	// For [policy.Policy.Delivers] it is the header that must arrive.
	Packet int
}

// Failure is a case that does not simply hold.
type Failure struct {
	Case
	Status Status
	// Was is the status before the change.
	Was Status
	// Transient is set if the status needs a former action.
	Transient bool
}

// Failures is the outcome of a judgement.
type Failures []Failure

// With returns the failures that have a status.
func (fs Failures) With(status Status) Failures {
	return slices.DeleteFunc(slices.Clone(fs), func(f Failure) bool { return f.Status != status })
}

// Describe writes a failure on one line.
func (f Failure) Describe(t *network.Topology, packets []packet.Packet) string {
	text := fmt.Sprintf("%s (%s, part %d) is %s from %s", f.Policy, f.Aspect, f.Part, f.Status, t.Node(f.Source).Name)
	if f.In != network.NoPort {
		text += ":" + t.Port(f.In).Name
	}
	if f.Target != None {
		text += " to " + t.Node(f.Target).Name
	}
	if f.Packet != None {
		text += " for " + t.Fields.FormatPacket(packets[f.Packet])
	}
	if f.Transient {
		text += ", in passing"
	}
	return text
}

// Audit judges the packets against every policy but those of kind Custom. Policy names must differ.
func Audit(s *State, policies []policy.Policy, packets []packet.Packet) Failures {
	return Judge(nil, s, policies, packets)
}

// Judge returns the cases that are worse after than before, once former actions have drained and until then.
// What is counted over several paths (disjoint paths, shares, Exists and Delivers) is judged only once they have.
func Judge(before, after *State, policies []policy.Policy, packets []packet.Packet) Failures {
	return judge(before, after, policies, packets, func(c Case) Case { return c })
}

// JudgeByPacket is like [Judge], but counts only packets for which the whole policy held before, from every source.
func JudgeByPacket(before, after *State, policies []policy.Policy, packets []packet.Packet) Failures {
	return judge(before, after, policies, packets, func(c Case) Case {
		if c.Aspect == NoSuchPath || c.Aspect == WrongHeader && c.Part == partDelivers {
			return c
		}
		return Case{Policy: c.Policy, Packet: c.Packet}
	})
}

func judge(before, after *State, policies []policy.Policy, packets []packet.Packet, blame func(Case) Case) Failures {
	var worse Failures
	reported := map[Case]Status{}
	for _, transient := range []bool{false, true} {
		if transient && !after.inFlux() && (before == nil || !before.inFlux()) {
			break
		}
		failures := func(s *State) Failures {
			if s == nil {
				return nil
			}
			if !transient {
				s = s.Settled()
			}
			return s.failures(policies, packets, !transient)
		}
		was := map[Case]Status{}
		for _, f := range failures(before) {
			was[blame(f.Case)] = max(was[blame(f.Case)], f.Status)
		}
		for _, f := range failures(after) {
			f.Was, f.Transient = was[blame(f.Case)], transient
			if f.Was == Violated || f.Was == Undecided && f.Status == Undecided {
				continue
			}
			if f.Was == Unsure {
				f.Status = Unsure
			}
			if reported[f.Case] != f.Status && reported[f.Case] != Violated {
				reported[f.Case] = f.Status
				worse = append(worse, f)
			}
		}
	}
	return worse
}
