// Package ca is a certificate authority that lives in one directory of plain files.
//
// Start with [Init] or [Open]. Any number of processes may share the directory: each change
// takes a lock and goes through a journal, so it happens wholly or not at all. Scripts rely on
// the files, the defaults and the exact text of the errors that have no hint, so those never
// change. docs/ca.md describes them. Anything further is asked for by an option.
package ca

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"math/big"
	"os"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
)

// The files of a data directory.
const (
	KeyFile         = "ca.key"
	TokenFile       = "ca.token" // in place of KeyFile, where a token holds the key
	CertificateFile = "ca.crt"
	ChainFile       = "chain.pem" // an intermediate's certificate and those above it
	CRLFile         = "ca.crl"
	serialFile      = "serial"
	crlNumberFile   = "crlnumber"

	// versionFile is for a later layout to write. A directory without it has the first layout.
	versionFile = "version"
)

// Authority is an initialized data directory. It is safe for concurrent use.
type Authority struct {
	Certificate *x509.Certificate
	Chain       []*x509.Certificate // from Certificate up to the root

	dir directory
}

// Open reads the authority in a directory, and writes nothing.
func Open(path string) (*Authority, error) {
	a := &Authority{dir: directory{path: path}}
	uninitialized := fault.New(fault.NotFound, "CA not initialized. Run 'ca init' first.")
	err := a.dir.view(func() (err error) {
		if err := a.dir.checkVersion(); err != nil {
			return err
		}
		if !a.dir.has(CertificateFile) || !a.dir.has(KeyFile, TokenFile) {
			return uninitialized
		}
		a.Chain, err = a.dir.certificates(CertificateFile)
		if err != nil {
			return err
		}
		a.Certificate = a.Chain[0]
		if a.dir.has(ChainFile) {
			a.Chain, err = a.dir.certificates(ChainFile)
		}
		return err
	})
	if errors.Is(err, os.ErrNotExist) {
		return nil, uninitialized
	}
	return a, err
}

func (d directory) checkVersion() error {
	if d.has(versionFile) {
		return fault.New(fault.NewerFormat, "%s shows that a later release wrote this CA", d.join(versionFile)).WithHint("upgrade Signmill")
	}
	return nil
}

// Path returns the path of one of the authority's files.
func (a *Authority) Path(name string) string { return a.dir.join(name) }

// Setup describes a new authority.
type Setup struct {
	Subject []byte    // from dn.Parse
	KeyType KeyType   // of the key to make; P-256 if empty
	Token   *TokenKey // a key that exists in a token, to use instead

	// Parent certifies the authority as its intermediate. Without one it is a root.
	Parent *Authority
	Terms  Terms
}

// Init makes an authority in a directory that holds none.
func Init(ctx context.Context, path string, setup Setup) (*Authority, error) {
	return initialize(ctx, directory{path: path}, setup)
}

func initialize(ctx context.Context, dir directory, setup Setup) (*Authority, error) {
	// Check before opening the key, so that a mistaken command uses up no attempt at a token's PIN.
	if err := dir.view(dir.checkVacant); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	key, keyFile, release, err := setup.key(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	if err := os.MkdirAll(dir.path, 0o755); err != nil {
		return nil, err
	}
	err = dir.update(func() ([]file, error) {
		if err := dir.checkVacant(); err != nil {
			return nil, err
		}
		certificates, err := setup.certify(ctx, key)
		if err != nil {
			return nil, err
		}
		return append(certificates,
			keyFile,
			counterFile(serialFile, big.NewInt(2)), // serial 1 is the root's own
			counterFile(crlNumberFile, big.NewInt(1)),
			file{name: leaves.index(), data: []byte("[]")},
			file{name: leaves.folder(), folder: true},
		), nil
	})
	if err != nil {
		return nil, err
	}
	return Open(dir.path)
}

// checkVacant refuses a directory that holds an authority, or what is left of one.
func (d directory) checkVacant() error {
	if d.has(KeyFile, TokenFile, CertificateFile) {
		return fault.New(fault.DestinationExists, "CA already initialized at %s", d.path)
	}
	// A new index would not list these certificates, and their serials would be given out again.
	if issued, _ := os.ReadDir(d.join(leaves.folder())); len(issued) > 0 || d.has(CRLFile, ChainFile, intermediates.index()) {
		return fault.New(fault.DestinationExists, "%s holds the records of a CA whose key and certificate are gone", d.path).
			WithHint("restore %s and %s, or choose another --data-dir", KeyFile, CertificateFile)
	}
	return nil
}

// key returns the new authority's key, and the file that holds or names it.
func (s Setup) key(ctx context.Context) (key crypto.Signer, f file, release func(), err error) {
	if s.Token == nil {
		key, text, err := NewKey(cmp.Or(s.KeyType, P256))
		return key, file{name: KeyFile, data: text, secret: true}, func() {}, err
	}
	f, err = s.Token.file()
	if err != nil {
		return nil, f, nil, err
	}
	key, release, err = s.Token.open(ctx)
	if err != nil {
		return nil, f, nil, err
	}
	// Ed25519 cannot sign with SHA-256, the one hash that an authority uses.
	if kind := TypeOf(key.Public()); kind == Ed25519 || !s.Terms.allows(kind) {
		release()
		return nil, f, nil, fault.New(fault.DisallowedAlgorithm, "the token's key is %s. Supported for a CA: ECDSA P-256, RSA 2048", kind.Title()).
			WithHint("--allow-key admits a larger RSA or ECDSA key")
	}
	return key, f, release, nil
}

// certify returns the files that hold the new authority's certificate.
func (s Setup) certify(ctx context.Context, key crypto.Signer) ([]file, error) {
	request := &x509.CertificateRequest{RawSubject: s.Subject, PublicKey: key.Public()}
	terms := s.Terms
	terms.Usage = certifying
	if s.Parent != nil {
		issued, err := s.Parent.issue(ctx, intermediates, request, terms)
		if err != nil {
			return nil, err
		}
		return []file{
			{name: CertificateFile, data: issued.PEM},
			{name: ChainFile, data: append(issued.PEM, certs.PEM(s.Parent.Chain...)...)},
		}, nil
	}
	template, err := terms.template(request, big.NewInt(1), time.Now())
	if err != nil {
		return nil, err
	}
	template.MaxPathLenZero = false // a root may have intermediates
	text, err := createCertificate(template, template, key.Public(), key)
	return []file{{name: CertificateFile, data: text}}, err
}
