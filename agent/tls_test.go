package agent_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	"github.com/interlock-net/interlock/internal/testbed"
)

func selfSigned(t *testing.T, name string) (cert, key string) {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

// One agent serves mutual TLS, and a second one has the first as its switch.
func TestTLSOnBothSides(t *testing.T) {
	r := start(t, testbed.Options{})
	files := map[string]string{"n.yaml": triangle}
	files["server.pem"], files["server.key"] = selfSigned(t, "switch.test")
	files["client.pem"], files["client.key"] = selfSigned(t, "client.test")
	front := func(target, security string) string {
		a, err := guard(t, fmt.Sprintf("version: 1\nnetwork: n.yaml\ndevices: {s1: {listen: 0, target: %q, profile: basic, %s}}", target, security), files)
		check(t, err)
		return a.Address("s1")
	}
	write := func(address string, options ...grpc.DialOption) error {
		_, err := r.dial(address, options...).Write(t.Context(), r.Clients["s1"].Request(insert(route(p, 1)), remove(route(p, 1))))
		return err
	}
	secure := front(r.Switches["s1"].Addr(), "listen-tls: {cert: server.pem, key: server.key, client-ca: client.pem}")
	check(t, write(front(secure, "target-tls: {ca: server.pem, server-name: switch.test, cert: client.pem, key: client.key}")))

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(files["server.pem"]))
	anonymous := grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{RootCAs: roots, ServerName: "switch.test"}))
	wantCode(t, write(secure), codes.Unavailable)
	wantCode(t, write(secure, anonymous), codes.Unavailable)
	wantCode(t, write(front(secure, "target-tls: {ca: client.pem, server-name: switch.test, cert: client.pem, key: client.key}")), codes.Unavailable)
}
