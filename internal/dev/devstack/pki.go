package devstack

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

const (
	tokenName = "dev"
	tokenURI  = "pkcs11:token=signmill-dev"

	// The keys that belong to no profile.
	logKey  = "log"
	tsaKey  = "tsa"
	ocspKey = "ocsp"
)

// leaf is a key in the token, with its chain in certs/NAME.pem.
type leaf struct {
	name      string
	kind      provision.KeyType
	usage     ca.Usage
	algorithm signing.Algorithm
}

func profiles() []leaf {
	return []leaf{
		{config.Default, provision.RSA2048, ca.DocumentSigning, signing.PS256},
		{"rs256", provision.RSA2048, ca.DocumentSigning, signing.RS256},
		{"es256", provision.P256, ca.DocumentSigning, signing.ES256},
		{"eddsa", provision.Ed25519, ca.DocumentSigning, signing.EdDSA},
	}
}

func leaves() []leaf {
	return append(profiles(),
		leaf{name: logKey, kind: provision.P256},
		leaf{name: tsaKey, kind: provision.P256, usage: ca.TimeStamping},
		leaf{name: ocspKey, kind: provision.P256, usage: ca.OCSPSigning})
}

func keyURI(name string) string   { return "pkcs11:object=" + name }
func certFile(name string) string { return certsDir + "/" + name + ".pem" }

// pki is the stack's two authorities. Their keys are files, so that the ca program can use them
// as they are.
type pki struct{ root, intermediate *ca.Authority }

func (s *Stack) url(path string) string { return "http://" + s.PKI + path }

func (s *Stack) tokenConfig() hsm.Config {
	return hsm.Config{Module: s.Module, URI: tokenURI, PIN: func(context.Context) (string, error) { return s.state.PIN, nil }}
}

// provision makes whichever of the authorities, the token, the keys and their certificates is missing.
func (s *Stack) provision(ctx context.Context) (*pki, error) {
	p, err := s.authorities(ctx)
	if err != nil {
		return nil, err
	}
	t, err := provision.Open(s.tokenConfig())
	if err != nil {
		return nil, err
	}
	defer t.Close()
	if err := t.Init(ctx, s.tokenConfig().PIN); err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return nil, err
	}
	for _, l := range leaves() {
		if err := s.certify(ctx, t, p.intermediate, l); err != nil {
			return nil, fmt.Errorf("key %s: %w", l.name, err)
		}
	}
	return p, s.write(rootFile, certs.PEM(p.root.Certificate))
}

// longLife, in days, lets a document be tried with --at well over ten years ahead.
const longLife = 7000

func (s *Stack) authorities(ctx context.Context) (p *pki, err error) {
	p = &pki{}
	p.root, err = s.authority(ctx, rootDir, "Root", ca.Setup{Terms: ca.Terms{Days: 7300}})
	if err != nil {
		return nil, err
	}
	setup := ca.Setup{Parent: p.root, Terms: ca.Terms{Days: longLife, CRLURL: s.url(rootCRLPath)}}
	p.intermediate, err = s.authority(ctx, intermediateDir, "Intermediate", setup)
	if err != nil {
		return nil, err
	}
	cert := p.intermediate.Certificate
	if slices.Contains(cert.CRLDistributionPoints, setup.Terms.CRLURL) && certs.CheckIssued(cert, p.root.Certificate) == nil {
		return p, nil
	}
	fmt.Fprintf(s.notices, "worker dev: the address for CRLs and OCSP is now %s, so the keys get new certificates; pins stay the same\n", s.PKI)
	if err := os.Rename(s.path(intermediateDir), s.path(fmt.Sprintf("%s-%x", intermediateDir, cert.SubjectKeyId[:4]))); err != nil {
		return nil, err
	}
	p.intermediate, err = s.authority(ctx, intermediateDir, "Intermediate", setup)
	return p, err
}

func (s *Stack) authority(ctx context.Context, dir, name string, setup ca.Setup) (*ca.Authority, error) {
	a, err := ca.Open(s.path(dir))
	if fault.CodeOf(err) != fault.NotFound {
		return a, err
	}
	setup.Subject, err = subject(name)
	if err != nil {
		return nil, err
	}
	return ca.Init(ctx, s.path(dir), setup)
}

func subject(name string) ([]byte, error) {
	return dn.Parse("CN=Signmill Development " + name + ",O=Not for production")
}

// certify takes an operator's steps: it makes a key in the token and a CSR, and has that signed.
func (s *Stack) certify(ctx context.Context, t *provision.Token, issuer *ca.Authority, l leaf) error {
	_, err := t.Generate(ctx, provision.KeySpec{URI: keyURI(l.name), Type: l.kind})
	if err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return err
	}
	name, err := subject(l.name)
	if err != nil {
		return err
	}
	der, err := t.Request(ctx, keyURI(l.name), &x509.CertificateRequest{RawSubject: name})
	if err != nil {
		return err
	}
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return err
	}
	if chain, err := s.chain(l.name); err == nil && time.Now().Before(chain[0].NotAfter) &&
		bytes.Equal(chain[0].RawSubjectPublicKeyInfo, request.RawSubjectPublicKeyInfo) && certs.CheckIssued(chain[0], issuer.Certificate) == nil {
		return nil
	}
	terms := ca.Terms{Days: 730, Usage: l.usage, KeyTypes: []ca.KeyType{ca.Ed25519}, CRLURL: s.url(crlPath), OCSPURL: s.url(ocspPath)}
	switch l.usage {
	case ca.TimeStamping:
		terms.Days = longLife // a timestamp is to outlast the signer's certificate
	case ca.OCSPSigning:
		terms.Days, terms.CRLURL, terms.OCSPURL = longLife, "", ""
	}
	issued, err := issuer.Sign(ctx, request, terms)
	if err != nil {
		return err
	}
	return s.write(certFile(l.name), append(issued.PEM, certs.PEM(issuer.Chain...)...))
}

func (s *Stack) chain(name string) ([]*x509.Certificate, error) {
	return certs.LoadFile(s.path(certFile(name)))
}
