package cli

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

func init() { register(newApplyCommand) }

type applyCommand struct {
	input   networkFlags
	agent   agentFlags
	devices []string
	dryRun  bool
	asJSON  *bool
	limit   *uint
}

func newApplyCommand() *cobra.Command {
	c := &applyCommand{}
	cmd := &cobra.Command{
		Use:   "apply NETWORK --agent HOST:PORT",
		Short: "Take live devices to new rules in a safe order",
		Long: `Apply has a running agent give each device of NETWORK the rules in that file, and no others.
The agent plans rounds that keep its policies, and installs each once the one before is confirmed and, if need be,
flushed. If a device fails midway, the agent takes the changes back, or stops in a safe state.`,
		Example: "  interlock apply new.yaml --agent 127.0.0.1:9550 --dry-run",
		Args:    arguments("NETWORK"),
		RunE:    c.run,
	}
	c.agent.add(cmd)
	c.asJSON, c.limit = addJSONFlag(cmd), addLimitFlag(cmd, "changes of each round, or findings")
	cmd.Flags().StringVar(&c.input.Format, "format", "", "read NETWORK in the format `NAME` (default: by content)")
	cmd.Flags().StringSliceVar(&c.devices, "device", nil, "change only the devices `NAME,...`")
	cmd.Flags().BoolVar(&c.dryRun, "dry-run", false, "show the plan, and change nothing")
	return cmd
}

func (c *applyCommand) run(cmd *cobra.Command, args []string) error {
	conn, err := c.agent.dial(cmd)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }() // it fails only if it is closed already
	if cmd.Flags().Changed("device") && len(c.devices) == 0 {
		return usageError(cmd, "--device names no device")
	}
	doc, err := c.input.load(cmd, args[0])
	if err != nil {
		return err
	}
	var text strings.Builder
	if err := format.Write(&text, &format.Document{Network: doc.Network}, format.JSON); err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	story := &applyStory{cmd: cmd, quiet: *c.asJSON, limit: *c.limit}
	err = c.follow(ctx, conn, &apiv1.ApplyRequest{Network: text.String(), DryRun: c.dryRun, Devices: c.devices}, story)
	switch s := status.Convert(err); {
	case err == nil:
	case ctx.Err() != nil:
		story.lose("interrupted: the agent takes back what it has done, and logs how that ends")
	case len(story.Plans) > 0 || story.reached && s.Code() == codes.Unavailable && !c.dryRun:
		story.lose("the agent's log says how the plan ends, for the call did not: " + s.Message())
	case s.Code() == codes.InvalidArgument:
		return fmt.Errorf("%s: %s", args[0], s.Message())
	default:
		return fmt.Errorf("the agent at %s: %s", c.agent.address, s.Message())
	}
	if *c.asJSON {
		if err := printJSON(cmd, story.whole()); err != nil {
			return err
		}
	}
	return story.exit
}

func (c *applyCommand) follow(ctx context.Context, conn *grpc.ClientConn, request *apiv1.ApplyRequest, story *applyStory) error {
	stream, err := apiv1.NewAgentClient(conn).Apply(ctx, request)
	story.reached = err == nil
	for err == nil && story.Outcome == "" {
		waiting := startProgress(story.cmd, story.doing())
		var event *apiv1.ApplyResponse
		event, err = stream.Recv()
		waiting.stop()
		story.take(event)
	}
	return err
}

// agentFlags say how to reach the API of an agent.
type agentFlags struct {
	address, ca, cert, key, serverName string
	secure                             bool
}

func (f *agentFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.address, "agent", "", "the `HOST:PORT` of the agent's API; a port alone is on 127.0.0.1")
	cmd.Flags().BoolVar(&f.secure, "tls", false, "use TLS, as --ca, --cert and --server-name also do")
	cmd.Flags().StringVar(&f.ca, "ca", "", "trust the certificates in this PEM `FILE`, and not the system's")
	cmd.Flags().StringVar(&f.cert, "cert", "", "show the certificate in this PEM `FILE`")
	cmd.Flags().StringVar(&f.key, "key", "", "the PEM `FILE` with the key of --cert")
	cmd.Flags().StringVar(&f.serverName, "server-name", "", "the `NAME` in the agent's certificate, if it is not its host")
	cmd.MarkFlagsRequiredTogether("cert", "key")
}

func (f *agentFlags) dial(cmd *cobra.Command) (*grpc.ClientConn, error) {
	const maxEvent = 256 << 20
	if f.address == "" {
		return nil, usageError(cmd, "--agent is missing")
	}
	given := f.address
	if !strings.Contains(f.address, ":") {
		f.address = ":" + f.address
	}
	host, port, err := net.SplitHostPort(f.address)
	if err != nil || port == "" || strings.Trim(port, "0123456789") != "" {
		return nil, usageError(cmd, fmt.Sprintf("--agent %q is not HOST:PORT", given))
	}
	if host == "" {
		f.address = "127.0.0.1:" + port
	}
	security, err := f.credentials()
	if err != nil {
		return nil, err
	}
	return grpc.NewClient("passthrough:///"+f.address, grpc.WithTransportCredentials(security), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxEvent)))
}

func (f *agentFlags) credentials() (credentials.TransportCredentials, error) {
	if !f.secure && f.ca+f.cert+f.serverName == "" {
		return insecure.NewCredentials(), nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: f.serverName}
	if f.ca != "" {
		data, err := textfile.Read(f.ca)
		if err != nil {
			return nil, err
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(data) {
			return nil, textfile.Pos{File: f.ca}.Errorf("there is no PEM certificate in this file")
		}
	}
	if f.cert != "" {
		cert, certErr := textfile.Read(f.cert)
		key, keyErr := textfile.Read(f.key)
		if err := errors.Join(certErr, keyErr); err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, textfile.Pos{File: f.cert}.Wrap(err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return credentials.NewTLS(config), nil
}
