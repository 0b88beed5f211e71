package config

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// address reads HOST:PORT. Without a host it is the loopback address.
func address(n *yamlfile.Node, lowestPort uint64) (string, error) {
	text, err := n.Text()
	if err != nil {
		return "", err
	}
	if text = strings.TrimSpace(text); !strings.Contains(text, ":") {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil || number < lowestPort || strings.ContainsAny(host, "/ ?#@") {
		return "", n.Errorf("%q is not an address", strings.TrimPrefix(text, ":")).WithFix("write HOST:PORT, such as 127.0.0.1:9559")
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

// add takes the endpoint of one device. The devices of one server share one endpoint,
// for otherwise a write to one of them could pass unchecked through the address of another.
func (c *Config) add(e *Endpoint) error {
	device := e.Devices[0]
	if reaches(e.Target, e.Listen) {
		return e.Pos.Errorf("%s would pass its calls to itself", device.Name).WithFix("make target the address of the switch")
	}
	for _, other := range c.Endpoints {
		name := other.Devices[0].Name
		switch {
		case reaches(e.Target, other.Listen) || reaches(other.Target, e.Listen):
			return e.Pos.Errorf("of %s and %s, one has the other's listen address as its target", name, device.Name)
		case other.Target != e.Target && other.Listen == e.Listen && !strings.HasSuffix(e.Listen, ":0"):
			return e.Pos.Errorf("%s and %s listen on %s but have different targets", name, device.Name, e.Listen)
		case other.Target != e.Target:
			continue
		case other.Listen != e.Listen || other.listenTLS != e.listenTLS || other.targetTLS != e.targetTLS:
			return e.Pos.Errorf("%s and %s have one target, so they need the same listen address and TLS settings", name, device.Name)
		}
		for _, d := range other.Devices {
			if d.ID == device.ID {
				return device.Pos.Errorf("%s and %s are both device %d of %s", d.Name, device.Name, d.ID, e.Target)
			}
		}
		other.Devices = append(other.Devices, device)
		return nil
	}
	c.Endpoints = append(c.Endpoints, e)
	return nil
}

// reaches reports whether a call to target plainly arrives at listen.
func reaches(target, listen string) bool {
	targetHost, targetPort, _ := net.SplitHostPort(target) // both were made by address
	listenHost, listenPort, _ := net.SplitHostPort(listen)
	loopback := func(host string) string {
		if ip := net.ParseIP(host); strings.EqualFold(host, "localhost") || ip.IsUnspecified() {
			return "127.0.0.1"
		}
		return host
	}
	return targetPort == listenPort && loopback(targetHost) == loopback(listenHost)
}

type listenTLSDoc struct {
	Pos      textfile.Pos `yaml:",position"`
	Cert     string       `yaml:"cert,required"`
	Key      string       `yaml:"key,required"`
	ClientCA string       `yaml:"client-ca"`
}

type targetTLSDoc struct {
	Pos        textfile.Pos `yaml:",position"`
	CA         string       `yaml:"ca"`
	Cert       string       `yaml:"cert"`
	Key        string       `yaml:"key"`
	ServerName string       `yaml:"server-name"`
}

func (r *reader) secure(e *Endpoint, listen *listenTLSDoc, target *targetTLSDoc) (err error) {
	if listen != nil {
		e.ListenTLS = &tls.Config{MinVersion: tls.VersionTLS12}
		if e.ListenTLS.Certificates, err = r.keyPair(listen.Pos, listen.Cert, listen.Key); err != nil {
			return err
		}
		if e.ListenTLS.ClientCAs, err = r.pool(listen.ClientCA); err != nil {
			return err
		}
		if e.ListenTLS.ClientCAs != nil {
			e.ListenTLS.ClientAuth = tls.RequireAndVerifyClientCert
		}
		e.listenTLS = *listen
		e.listenTLS.Pos = textfile.Pos{}
	}
	if target == nil {
		return nil
	}
	e.TargetTLS = &tls.Config{MinVersion: tls.VersionTLS12, ServerName: target.ServerName}
	if target.Cert != "" || target.Key != "" {
		if e.TargetTLS.Certificates, err = r.keyPair(target.Pos, target.Cert, target.Key); err != nil {
			return err
		}
	}
	e.targetTLS = *target
	e.targetTLS.Pos = textfile.Pos{File: "set"} // so that empty settings differ from none
	e.TargetTLS.RootCAs, err = r.pool(target.CA)
	return err
}

func (r *reader) keyPair(pos textfile.Pos, certPath, keyPath string) ([]tls.Certificate, error) {
	if r.path(certPath) == "" || r.path(keyPath) == "" {
		return nil, pos.Errorf("cert and key go together")
	}
	cert, err := textfile.Read(r.path(certPath))
	if err != nil {
		return nil, err
	}
	key, err := textfile.Read(r.path(keyPath))
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	return []tls.Certificate{pair}, pos.Wrap(err)
}

// pool returns nil without a file.
func (r *reader) pool(name string) (*x509.CertPool, error) {
	if name == "" {
		return nil, nil
	}
	data, err := textfile.Read(r.path(name))
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(data) {
		return nil, textfile.Pos{File: r.path(name)}.Errorf("there is no PEM certificate in this file")
	}
	return pool, nil
}
