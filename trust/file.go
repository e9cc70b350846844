package trust

import (
	"fmt"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/signing"
)

const fileVersion = 1

// file is the trust file.
type file struct {
	Version       int               `yaml:"version"`
	AllowAny      bool              `yaml:"allow_any"`
	Algorithms    signing.Allowlist `yaml:"algorithms"`
	RequireStatus bool              `yaml:"require_embedded_status"`
	Signers       []*signer         `yaml:"signers"`
	Authorities   []*authority      `yaml:"authorities"`
	TSAs          []string          `yaml:"timestamp_authorities"`
	Modules       []module          `yaml:"modules"`
	Lists         *listSettings     `yaml:"trusted_lists"`
	Online        bool              `yaml:"online"`

	warnings []string
}

func decode(data []byte) (*file, error) {
	const reference = "docs/verification.md describes every key; indent with spaces"
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if strings.Contains(string(text), "-----BEGIN CERTIFICATE") {
		return nil, invalid("pin it with --pin, or name its file in a trust file", "it holds a certificate")
	}
	// The version comes first, since a later one may have keys that this one refuses.
	var root yaml.Node
	var head struct{ Version float64 } // an int would lose a fraction in silence
	if yaml.Unmarshal(text, &root) == nil && root.Decode(&head) == nil && head.Version >= fileVersion+1 {
		return nil, fault.New(fault.NewerFormat, "it is of version %v, and this release reads %d", head.Version, fileVersion).WithHint("upgrade Signmill")
	}
	var f file
	if err := textfile.DecodeYAML(text, &f); err != nil {
		return nil, invalid(reference, "%w", err)
	}
	if f.Version != fileVersion {
		return nil, invalid(`begin it with "version: 1"`, "it states no version")
	}
	if head.Version != fileVersion { // not an error, since a file that is in use must go on loading
		f.warnings = []string{fmt.Sprintf("the trust file's version must be a whole number, and %v is read as %d", head.Version, f.Version)}
	}
	return &f, refuseBlanks(&root)
}

// refuseBlanks exists because a blank, such as a template leaves, would lift a limit unnoticed.
func refuseBlanks(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode && (node.Tag == "!!null" || strings.TrimSpace(node.Value) == "") {
		return invalid("give it a value or remove its key; an empty list is []", "line %d: a value is blank", node.Line)
	}
	for _, child := range node.Content {
		if err := refuseBlanks(child); err != nil {
			return err
		}
	}
	return nil
}

func parsePin(pin string) (string, error) {
	keyID, ok := digest.SHA256(pin)
	if !ok {
		return "", invalid("it has 64 hex digits; verify inspect prints it", "spki_sha256 %q is not a SHA-256", pin)
	}
	return keyID, nil
}

// moment is a date, which means its start in UTC, or an RFC 3339 time, quoted or not.
type moment struct{ time.Time }

func (m *moment) UnmarshalText(text []byte) (err error) {
	m.Time, err = time.Parse(time.DateOnly, string(text))
	if err != nil {
		m.Time, err = time.Parse(time.RFC3339, string(text))
	}
	if err != nil {
		return fmt.Errorf("%q is not a time such as 2030-01-31 or 2030-01-31T12:00:00Z", text)
	}
	return nil
}
