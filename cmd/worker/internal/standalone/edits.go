package standalone

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Edits returns, as instructions, what a person must change in an existing config for it to do
// what the settings ask. Setup itself never changes a config. Settings that are empty ask nothing.
func (d *Dir) Edits(cfg *config.Config, s Settings) ([]string, error) {
	var edits []string
	for _, folder := range s.Folders {
		if !slices.ContainsFunc(cfg.Folders, func(named string) bool { return contains(filepath.Clean(named), folder) }) {
			edits = append(edits, fmt.Sprintf("under folders, add:\n  - %q", folder))
		}
	}
	if s.TSA != "" && !slices.ContainsFunc(cfg.Timestamps, func(tsa config.TimestampAuthority) bool { return tsa.URL == s.TSA }) {
		edits = append(edits, fmt.Sprintf("under timestamps, add:\n  - url: %q", s.TSA))
	}
	if profile := cfg.Profiles[config.Default]; s.Level != "" && profile != nil && profile.Level != s.Level {
		edits = append(edits, fmt.Sprintf("under profiles.default, set:\n    level: %s", s.Level))
	}
	if s.Listen != "" && s.Listen != cfg.API.Listen {
		edits = append(edits, fmt.Sprintf("under api, set:\n  listen: %q", s.Listen))
	}
	if s.Seal.Token == nil {
		return edits, nil
	}
	// The file is what verify pins. After a renewal it takes the new certificate, for the same key.
	if err := d.write(s.Seal.certificateFile(), certs.PEM(s.Seal.Chain...)); err != nil {
		return nil, err
	}
	return append(edits, keyEdits(cfg, s.Seal)...), nil
}

func keyEdits(cfg *config.Config, key Key) []string {
	var edits []string
	token := nameOf(cfg, key.Token)
	if token == "" {
		token = key.name()
		edits = append(edits, "merge in:\n"+toYAML(map[string]any{"tokens": map[string]any{token: key.Token}}))
	}
	for _, profile := range cfg.Profiles {
		i := slices.IndexFunc(profile.Keys, func(k *config.Key) bool { return k.Token == token && k.URI == key.URI })
		if i < 0 {
			continue
		}
		if key.NeedsFile && filepath.Base(profile.Keys[i].Certificate) != filepath.Base(key.certificateFile()) {
			return []string{"to sign under this certificate, replace the key's line under profiles with:\n      - " + key.entry(token)}
		}
		return nil
	}
	if profile := cfg.Profiles[config.Default]; profile != nil && profile.Algorithm != key.Algorithm {
		edits = append(edits, fmt.Sprintf("add %[1]s to algorithms, make it profiles.default.algorithm, and remove that profile's keys that cannot use %[1]s", key.Algorithm))
	}
	return append(edits,
		"under profiles.default.keys, add:\n      - "+key.entry(token),
		"in "+trustFile+", under signers, add:\n"+strings.TrimSuffix(key.signerEntry(), "\n"))
}

// nameOf returns the config's name for a token, or "" if it has none.
func nameOf(cfg *config.Config, token *config.Token) string {
	for name, known := range cfg.Tokens {
		sameService := known.Kind() == token.Kind() && known.Endpoint == token.Endpoint && known.Region == token.Region
		if sameService && known.Module == token.Module && known.URI == token.URI {
			return name
		}
	}
	return ""
}
