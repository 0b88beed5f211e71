// Package api serves the agent's own gRPC API. See docs/api.md.
package api

import (
	"crypto/tls"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/reflection"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/p4front"
)

const maxRequest = 64 << 20

// Service answers the calls. Each group of them has a file of its own.
type Service struct {
	apiv1.UnimplementedAgentServer
	Gate         *admission.Gate
	Transactions *p4front.Transactions
	// Switches holds the P4Runtime switches, by name.
	Switches map[string]Translator
}

// NewServer returns a server for the service, with reflection. A nil config means plain text.
func NewServer(s *Service, config *tls.Config) *grpc.Server {
	options := []grpc.ServerOption{grpc.MaxRecvMsgSize(maxRequest), grpc.WaitForHandlers(true)}
	if config != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(config)))
	}
	server := grpc.NewServer(options...)
	apiv1.RegisterAgentServer(server, s)
	reflection.Register(server)
	return server
}

func describeFindings(findings []admission.Finding) []*apiv1.Finding {
	described := make([]*apiv1.Finding, len(findings))
	for i, f := range findings {
		d := &apiv1.Finding{Policy: f.Policy, Kind: string(f.Kind), Summary: f.Summary, Rules: f.Rules}
		for _, prefix := range f.Destinations {
			d.Destinations = append(d.Destinations, prefix.String())
		}
		for _, hop := range f.Path.Hops {
			d.Path = append(d.Path, hop.Name)
		}
		described[i] = d
	}
	return described
}
