package config

import (
	"path/filepath"
	"strings"

	"github.com/interlock-net/interlock/internal/yamlfile"
)

type apiDoc struct {
	Listen    *yamlfile.Node `yaml:"listen,required"`
	ListenTLS *listenTLSDoc  `yaml:"listen-tls"`
}

// api reads where the agent serves its own API. The endpoint has no target and no devices.
func (r *reader) api(c *Config, n *yamlfile.Node) (err error) {
	if n == nil {
		return nil
	}
	doc := apiDoc{Listen: n}
	if n.Kind() == yamlfile.Mapping {
		if err := decodeFilled(n, &doc); err != nil {
			return err
		}
	}
	c.API = &Endpoint{Pos: doc.Listen.Pos}
	if c.API.Listen, err = address(doc.Listen, 0); err != nil {
		return err
	}
	for _, e := range c.Endpoints {
		if reaches(e.Target, c.API.Listen) || e.Listen == c.API.Listen && !strings.HasSuffix(e.Listen, ":0") {
			return doc.Listen.Errorf("the API and %s both use %s", e.Devices[0].Name, c.API.Listen)
		}
	}
	return r.secure(c.API, doc.ListenTLS, nil)
}

// dataFolder defaults to agent.data for agent.yaml, so that two agents in one folder keep apart.
func (r *reader) dataFolder(configFile, name string) string {
	if folder := r.path(name); folder != "" {
		return folder
	}
	return strings.TrimSuffix(configFile, filepath.Ext(configFile)) + ".data"
}
