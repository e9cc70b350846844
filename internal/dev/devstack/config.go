package devstack

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/signing"
)

const (
	accessKey       = "signmill-dev"
	documentsBucket = "documents"
	auditBucket     = "audit"

	header = "# worker dev writes this file afresh at each start. Put your own settings in " + localFile + ",\n" +
		"# beside it: they are laid over " + configFile + ", key by key.\n"
)

func (s *Stack) config() *config.Config {
	key := func(name string) *config.Key {
		return &config.Key{Token: tokenName, URI: keyURI(name), Certificate: certFile(name)}
	}
	c := &config.Config{
		Version:       config.Version,
		Environment:   "development",
		Redis:         config.Redis{URL: s.Redis},
		S3:            s.s3,
		Staging:       "s3://" + documentsBucket + "/staging/",
		StagingExpiry: 7 * 24 * time.Hour,
		Audit:         config.Audit{Location: "s3://" + auditBucket + "/", Key: key(logKey)},
		Tokens:        map[string]*config.Token{tokenName: {Module: s.Module, URI: tokenURI, PIN: secret.Source{File: pinFile}}},
		Algorithms:    signing.All(),
		Profiles:      map[string]*config.Profile{},
		Trust:         map[string]string{config.Default: trustFile},
		Timestamps:    []config.TimestampAuthority{{URL: s.url(tsaPath), Roots: s.path(rootFile)}},
		API: config.API{Listen: s.state.API, Tokens: map[string]*config.APIToken{
			"dev": {SHA256: config.TokenDigest(s.state.APIToken), Scopes: config.Scopes()},
		}},
		AllowHosts: []string{s.PKI},
		Worker:     config.Worker{Drain: 8 * time.Second}, // a child is killed after ten
	}
	for _, p := range profiles() {
		c.Profiles[p.name] = &config.Profile{Algorithm: p.algorithm, Keys: []*config.Key{key(p.name)}}
	}
	return c
}

func (s *Stack) writeConfig() error {
	var all yaml.Node
	if err := all.Encode(s.config()); err != nil {
		return err
	}
	local, err := s.readLocal()
	if err != nil {
		return fault.New(fault.InvalidConfig, "%s: %w", s.path(localFile), err).WithHint("docs/configuration.md describes every key")
	}
	for _, settings := range local.Content {
		overlay(&all, settings)
	}
	text := bytes.NewBufferString(header)
	encoder := yaml.NewEncoder(text)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(&all), encoder.Close()); err != nil {
		return err
	}
	if err := s.write(configFile, text.Bytes()); err != nil {
		return err
	}
	_, err = config.Load(s.path(configFile))
	return err
}

func (s *Stack) readLocal() (document yaml.Node, err error) {
	data, err := os.ReadFile(s.path(localFile))
	if errors.Is(err, fs.ErrNotExist) {
		return document, nil
	}
	if err == nil {
		data, err = textfile.Decode(data)
	}
	if err == nil {
		err = yaml.Unmarshal(data, &document)
	}
	if err != nil || len(document.Content) == 0 || document.Content[0].Tag == "!!null" {
		return yaml.Node{}, err
	}
	return document, textfile.DecodeYAML(data, new(config.Config)) // to name a mistake by its line in this file
}

// overlay merges mappings key by key. Any other value replaces the one below.
func overlay(base, top *yaml.Node) {
	if base.Kind != yaml.MappingNode || top.Kind != yaml.MappingNode {
		*base = *top
		return
	}
next:
	for i := 0; i < len(top.Content); i += 2 {
		for j := 0; j < len(base.Content); j += 2 {
			if base.Content[j].Value == top.Content[i].Value {
				overlay(base.Content[j+1], top.Content[i+1])
				continue next
			}
		}
		base.Content = append(base.Content, top.Content[i:i+2]...)
	}
}

func (s *Stack) writeTrust() error {
	text := header + "version: 1\ntimestamp_authorities: [" + rootFile + "]\nsigners:\n"
	for _, p := range profiles() {
		text += fmt.Sprintf("  - {name: Signmill Development %s, certificate: %s}\n", p.name, certFile(p.name))
	}
	return s.write(trustFile, []byte(text))
}
