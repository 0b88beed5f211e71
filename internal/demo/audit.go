package demo

import (
	"context"
	"fmt"

	"github.com/interlock-net/interlock/engine/verify"
)

func audit(_ context.Context, s *stage) error {
	report, err := s.Agent.Audit()
	if err != nil {
		return err
	}
	if verdict := report.Verdict(); verdict != verify.Holds {
		return fmt.Errorf("the network's verdict is %s", verdict)
	}
	entries := 0
	for _, sw := range s.Switches {
		entries += len(sw.Installed())
	}
	s.say("%d entries, under which every policy holds.", entries)
	return nil
}
