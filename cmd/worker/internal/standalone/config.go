package standalone

import (
	"bytes"
	"cmp"
	"crypto/x509"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"text/template"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/store"
)

//go:embed config.yaml.tmpl
var configTemplate string

const (
	usualAPIAddress = "127.0.0.1:8080"
	trustHeader     = "# The signers that verify accepts. docs/verification.md describes this file.\n"
	tsaRootsFile    = certsDir + "/tsa.pem"
)

// Settings are what the user asked of setup.
type Settings struct {
	Seal, Log Key
	Folders   []string
	TSA       string              // a timestamp authority's URL, or empty
	TSARoots  []*x509.Certificate // nil for the system's
	Level     formats.Level
	Listen    string // the API's address; if empty, the usual one or else a free one
}

// Draft writes the config under a temporary name, with the files that it names, and returns it as
// loaded. Only [Dir.Commit] makes it the config, so a setup that fails can be run again with other flags.
func (d *Dir) Draft(s Settings) (*config.Config, error) {
	apiToken, err := d.keepSecret(apiTokenFile, config.NewToken)
	if err != nil {
		return nil, err
	}
	if s.Listen == "" {
		s.Listen, err = servers.Vacant(usualAPIAddress)
		if err != nil {
			s.Listen, err = servers.FreeAddr()
		}
		if err != nil {
			return nil, err
		}
	}
	if err := d.writeTrust(s); err != nil {
		return nil, err
	}
	values := map[string]any{
		"Settings":    s,
		"Redis":       d.redisURL(),
		"Staging":     store.FileRef(d.path(stagingDir) + "/").String(),
		"Audit":       store.FileRef(d.path(auditDir) + "/").String(),
		"SealKey":     s.Seal.entry("main"),
		"Subject":     subject(s.Seal.Chain[0]),
		"LogToken":    "main",
		"TokenDigest": config.TokenDigest(apiToken),
	}
	tokens := map[string]*config.Token{"main": s.Seal.Token}
	if s.Log.Token != s.Seal.Token {
		tokens["log"] = s.Log.Token
		values["LogToken"] = "log"
	}
	values["Tokens"] = toYAML(map[string]any{"tokens": tokens})
	var text bytes.Buffer
	page := template.Must(template.New("").Funcs(template.FuncMap{"quote": strconv.Quote}).Parse(configTemplate))
	if err := page.Execute(&text, values); err != nil {
		return nil, err
	}
	if err := d.write(draftFile, text.Bytes()); err != nil {
		return nil, err
	}
	return config.Load(d.path(draftFile))
}

// Commit makes the draft the config. It fails if there is one.
func (d *Dir) Commit() error {
	text, err := os.ReadFile(d.path(draftFile))
	if err != nil {
		return err
	}
	// SoftHSM2 does not sync the keys that it stores, and the config must not outlast them in a crash.
	if d.has(softHSMDir) {
		if err := syncTree(d.path(softHSMDir)); err != nil {
			return err
		}
	}
	return durable.Publish(d.ConfigPath(), text, 0o600)
}

// DiscardDraft removes the draft, if there is one.
func (d *Dir) DiscardDraft() {
	_ = os.Remove(d.path(draftFile)) // one that stays does no harm
}

func syncTree(root string) error {
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(file.Sync(), file.Close())
	})
}

func (d *Dir) redisURL() string {
	return (&url.URL{Scheme: "unix", Path: d.path(redisDir, redisSocket)}).String()
}

// writeTrust lets "verify doc" accept this installation's own signatures with no flags.
func (d *Dir) writeTrust(s Settings) error {
	if err := d.write(s.Seal.certificateFile(), certs.PEM(s.Seal.Chain...)); err != nil {
		return err
	}
	text := trustHeader + "version: 1\nsigners:\n" + s.Seal.signerEntry()
	if s.TSARoots != nil {
		if err := d.write(tsaRootsFile, certs.PEM(s.TSARoots...)); err != nil {
			return err
		}
		text += "timestamp_authorities: [" + tsaRootsFile + "]\n"
	}
	// An earlier run that failed may have left a trust file. Any other is the user's, and stays.
	if earlier, err := os.ReadFile(d.path(trustFile)); err == nil && !bytes.HasPrefix(earlier, []byte(trustHeader)) {
		return nil
	}
	return d.write(trustFile, []byte(text))
}

// entry returns the key as an item of a profile's keys.
func (k Key) entry(token string) string {
	text := fmt.Sprintf("{token: %s, uri: %q", token, k.URI)
	if k.NeedsFile {
		text += ", certificate: " + k.certificateFile()
	}
	return text + "}"
}

// signerEntry returns the key as an item of a trust file's signers.
func (k Key) signerEntry() string {
	leaf := k.Chain[0]
	return fmt.Sprintf("  - {name: %q, certificate: %s}\n", cmp.Or(leaf.Subject.CommonName, certs.Name(leaf.RawSubject), k.name()), k.certificateFile())
}

func toYAML(value any) string {
	var text strings.Builder
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	_ = encoder.Encode(value) // the config's types always encode, and a Builder takes all
	_ = encoder.Close()
	return strings.TrimSuffix(text.String(), "\n")
}
