package main

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/trust"
	"github.com/signmill/signmill/trust/assertions"
	"github.com/signmill/signmill/trust/peac"
)

type trustFlags struct {
	Pin      []string `placeholder:"CERT.pem" sep:"none" xor:"trust" help:"Allow the key of this certificate; of a root, trust its timestamp authorities. Repeat it for several."`
	Trust    string   `placeholder:"FILE" xor:"trust" help:"A trust file, or the name of one in the config. By default, the config's default."`
	Policy   string   `placeholder:"PEAC.json" xor:"trust" help:"Validate receipts by this PEAC policy, or by the policy pack in this folder."`
	AllowAny bool     `xor:"trust" help:"Check everything but who signed. Nothing is then accepted."`
	TSA      []string `placeholder:"CERT.pem" sep:"none" help:"Trust timestamps from this authority, or under this root. Repeat it for several."`
	State    string   `placeholder:"DIR" env:"SIGNMILL_STATE" help:"Where to remember the newest pack and revocation list."`

	PolicySigner []string `placeholder:"CERT.pem" sep:"none" help:"Who must have signed the policy pack."`

	TrustedLists string   `placeholder:"DIR" help:"Give each signature its qualification by the EU trusted lists in this folder, and trust their timestamp authorities."`
	ListSigner   []string `placeholder:"CERT.pem" sep:"none" help:"Who may sign the list of lists, in place of the Official Journal's certificates."`
	Online       bool     `help:"Ask OCSP responders and CRL servers where a signature carries no validation data."`
	AllowHost    []string `placeholder:"HOST" help:"A private host that may be asked for that, as NAME or NAME:PORT. The config's allow_hosts count too."`
}

// basis is what documents are validated against.
type basis struct {
	verifier    trust.Verifier
	description string
	pinnedCA    string             // a --pin file that holds only issuers
	modules     assertions.Modules // the caller closes them
}

// timeOnly reports whether the flags ask when documents existed, and not who signed them.
func (f *trustFlags) timeOnly() bool {
	return len(f.TSA) > 0 && len(f.Pin) == 0 && f.Trust == "" && !f.AllowAny
}

func (f *trustFlags) load(ctx context.Context, configPath string) (*basis, error) {
	b := &basis{}
	tsas, err := readCertificates("--tsa", f.TSA)
	if err != nil {
		return nil, err
	}
	hosts := f.allowedHosts(configPath)
	var policy *trust.Policy
	var stateName string // publishers choose their series' names, so unrelated policies share no state
	switch {
	case f.Policy != "" || len(f.PolicySigner) > 0:
		b.description = f.Policy
		policy, err = f.loadPEAC(ctx)
		if err != nil {
			return nil, err
		}
	case f.AllowAny || f.onlyLists(configPath):
		policy, b.description = trust.AllowAny(), "anyone (--allow-any)"
	case len(f.Pin) > 0 || f.timeOnly():
		var pins []*x509.Certificate
		for _, name := range f.Pin {
			found, err := readCertificates("--pin", []string{name})
			if err != nil {
				return nil, err
			}
			// A root that is named on its own is there for the timestamps under it.
			pins = append(pins, found...)
			if !slices.ContainsFunc(found, issuesNothing) {
				tsas, b.pinnedCA = append(tsas, found...), name
			}
		}
		policy, b.description = trust.Pin(pins...), strings.Join(append(f.Pin, f.TSA...), ", ")
		stateName = policy.Digest()
	default:
		b.description, err = f.trustFile(configPath)
		if err != nil {
			return nil, err
		}
		stateName, err = filepath.Abs(b.description)
		if err != nil {
			return nil, err
		}
		if peac.IsPolicy(b.description) {
			policy, err = peac.Load(b.description)
		} else {
			policy, err = trust.Loader{OpenModule: b.modules.Open, AllowHosts: hosts}.Load(ctx, b.description)
		}
		if err != nil {
			b.modules.Close()
			return nil, err
		}
	}
	policy, err = f.withLists(ctx, policy)
	if err != nil {
		b.modules.Close()
		return nil, err
	}
	if f.Online {
		policy = policy.WithOnlineStatus(hosts...)
	}
	b.verifier = trust.Verifier{Policy: policy.WithTimestampAuthorities(tsas...), State: f.state(stateName)}
	return b, nil
}

// onlyLists reports whether the flags ask what a signature is, and name nobody to accept.
func (f *trustFlags) onlyLists(configPath string) bool {
	if f.TrustedLists == "" || f.Trust != "" || len(f.Pin)+len(f.TSA) > 0 {
		return false
	}
	_, err := f.trustFile(configPath)
	return fault.CodeOf(err) == fault.InvalidRequest
}

func (f *trustFlags) withLists(ctx context.Context, policy *trust.Policy) (*trust.Policy, error) {
	if f.TrustedLists == "" && len(f.ListSigner) > 0 {
		return nil, fault.New(fault.InvalidRequest, "--list-signer needs --trusted-lists").WithHint("in a trust file, name them under trusted_lists.signers")
	}
	if f.TrustedLists == "" {
		return policy, nil
	}
	signers, err := readCertificates("--list-signer", f.ListSigner)
	if err != nil {
		return nil, err
	}
	return policy.WithTrustedLists(ctx, f.TrustedLists, signers...)
}

// allowedHosts does without a config that cannot be read, since verifying needs none.
func (f *trustFlags) allowedHosts(configPath string) []string {
	if configPath == "" {
		return f.AllowHost
	}
	c, err := config.Load(configPath)
	if err != nil {
		return f.AllowHost
	}
	return slices.Concat(f.AllowHost, c.AllowHosts)
}

// trustFile takes --trust for a path if there is such a file, and otherwise for a name in the config.
func (f *trustFlags) trustFile(configPath string) (string, error) {
	if _, err := os.Stat(f.Trust); f.Trust != "" && (err == nil || configPath == "") {
		return f.Trust, nil
	}
	if configPath != "" {
		c, err := config.Load(configPath)
		if err != nil {
			return "", err
		}
		if name, err := c.TrustFor("", f.Trust); err == nil {
			return c.Trust[name], nil
		}
	}
	if f.Trust != "" {
		return f.Trust, nil
	}
	return "", fault.New(fault.InvalidRequest, "say whose signatures to accept").
		WithHint("give --pin CERT.pem, --trust FILE or --policy PEAC.json; --allow-any checks all but the signer")
}

// state returns nil if the user has no home folder. A report that needed state then says so.
func (f *trustFlags) state(name string) trust.State {
	if f.State != "" {
		return trust.DirState(f.State)
	}
	base := os.Getenv("XDG_STATE_HOME")
	if base == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return nil
		}
		base = filepath.Join(home, ".local", "state")
	}
	sum := sha256.Sum256([]byte(name))
	return trust.DirState(filepath.Join(base, "signmill", fmt.Sprintf("%x", sum[:8])))
}

// issuesNothing looks at the key usage too, since OpenSSL marks any self-signed certificate as a CA's.
func issuesNothing(c *x509.Certificate) bool { return !c.IsCA || c.KeyUsage&x509.KeyUsageCertSign == 0 }

func readCertificates(flag string, names []string) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, name := range names {
		found, err := certs.LoadFile(name)
		if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
			return nil, fault.New(fault.InvalidRequest, "%s: %w", flag, err).WithHint("name a certificate file, PEM or DER")
		} else if err != nil {
			return nil, fmt.Errorf("%s %w", flag, err)
		}
		all = append(all, found...)
	}
	return all, nil
}
