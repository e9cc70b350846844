package standalone

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

const (
	softTokenURI = "pkcs11:token=signmill"
	softPINFile  = softHSMDir + "/pin"

	logKeyURI      = "pkcs11:object=signmill-log"
	logCertificate = certsDir + "/log.pem"
	logYears       = 50 // auditors pin the log's key, so its certificate need not expire in use
)

// Key is a key that the config is to name.
type Key struct {
	Token     *config.Token // the config's entry for the PKCS#11 token or key service that holds it
	URI       string
	Algorithm signing.Algorithm
	Chain     []*x509.Certificate // leaf first

	// NeedsFile says that the key's holder does not keep the chain, so the config must name a file.
	NeedsFile bool
}

// name is the same for every certificate of one key, and differs between keys.
func (k Key) name() string { return "seal-" + signing.KeyID(k.Chain[0])[:8] }

func (k Key) certificateFile() string { return path.Join(certsDir, k.name()+".pem") }

// Token is an open PKCS#11 token, with its entry for the config.
type Token struct {
	*provision.Token
	Settings *config.Token
}

// SoftToken opens the directory's private SoftHSM2 token, and makes it first if need be. The
// library is not pinned to a digest, so that the system's updates do not stop the signing.
func (d *Dir) SoftToken(ctx context.Context) (Token, error) {
	module, err := provision.FindSoftHSM()
	if err != nil {
		return Token{}, err
	}
	conf, err := provision.ConfigureSoftHSM(d.path(softHSMDir))
	if err != nil {
		return Token{}, err
	}
	if err := os.Setenv("SOFTHSM2_CONF", conf); err != nil {
		return Token{}, err
	}
	value, err := d.keepSecret(softPINFile, rand.Text)
	if err != nil {
		return Token{}, err
	}
	pin := func(context.Context) (string, error) { return value, nil }
	opened, err := provision.Open(hsm.Config{Module: module, URI: softTokenURI, PIN: pin})
	if err != nil {
		return Token{}, err
	}
	err = opened.Init(ctx, pin)
	if err != nil && fault.CodeOf(err) != fault.DestinationExists {
		_ = opened.Close()
		return Token{}, err
	}
	return Token{opened, &config.Token{
		Module: module,
		URI:    softTokenURI,
		PIN:    secret.Source{File: softPINFile},
		Env:    map[string]string{"SOFTHSM2_CONF": conf},
	}}, nil
}

// Import stores the key and chain of a .p12 file in the token. If the token has that key, it adds
// only the certificates that are new, as after a renewal.
func (t Token) Import(ctx context.Context, file *provision.PKCS12) (Key, error) {
	key := Key{Token: t.Settings, Chain: file.Chain, Algorithm: certs.AlgorithmFor(file.Chain[0].PublicKey)}
	key.URI = "pkcs11:object=" + key.name()
	_, _, err := t.Token.Import(ctx, key.URI, file)
	if fault.CodeOf(err) != fault.DestinationExists {
		return key, err
	}
	stored, err := t.Certificates(ctx, key.URI)
	if err != nil {
		return key, err
	}
	// A certificate with another subject or root is no plain renewal. Beside the old one in the
	// token it would make the choice ambiguous and stop the worker, so it goes into a file.
	_, err = certs.SigningChain(file.Chain[0].PublicKey, append(stored, file.Chain...), time.Now())
	if err != nil {
		key.NeedsFile = true
		return key, nil
	}
	_, err = t.ImportCertificates(ctx, key.URI, file.Chain)
	return key, err
}

// LogKey makes the key that signs the audit log's checkpoints in a token, and its self-signed
// certificate in the directory. It keeps what an earlier run has made.
func (d *Dir) LogKey(ctx context.Context, t Token) (Key, error) {
	_, err := t.Generate(ctx, provision.KeySpec{URI: logKeyURI, Type: provision.P256})
	if err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return Key{}, err
	}
	now := time.Now()
	cert, err := t.SelfSign(ctx, logKeyURI, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Signmill audit log"},
		NotBefore:             now.Add(-24 * time.Hour), // for an auditor whose clock is behind
		NotAfter:              now.AddDate(logYears, 0, 0),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	})
	if err != nil {
		return Key{}, err
	}
	key := Key{Token: t.Settings, URI: logKeyURI, Algorithm: signing.ES256, Chain: []*x509.Certificate{cert}}
	if earlier, err := certs.LoadFile(d.path(logCertificate)); err == nil && certs.HasKey(earlier[0], cert.PublicKey) {
		return key, nil
	}
	return key, d.write(logCertificate, certs.PEM(cert))
}

// KeepPIN stores the PIN of the user's own token, and returns the config's name for it.
func (d *Dir) KeepPIN(pin string) (secret.Source, error) {
	return secret.Source{File: pinFile}, d.write(pinFile, []byte(pin+"\n"))
}

func (d *Dir) readSecret(name string) (string, error) {
	text, err := os.ReadFile(d.path(name))
	return strings.TrimSpace(string(text)), err
}

// CheckValidity refuses a certificate that cannot sign today.
func CheckValidity(cert *x509.Certificate) error {
	switch now := time.Now(); {
	case now.After(cert.NotAfter):
		return fault.New(fault.CertificateExpired, "the certificate of %s expired on %s", subject(cert), cert.NotAfter.Format(time.DateOnly)).
			WithHint("recipients would reject its signatures; ask its issuer for a renewal, and run setup with that")
	case now.Before(cert.NotBefore):
		return fault.New(fault.CertificateNotYetValid, "the certificate of %s is not valid until %s", subject(cert), cert.NotBefore.Format(time.RFC3339)).
			WithHint("check this machine's clock, or run setup then")
	}
	return nil
}

func subject(cert *x509.Certificate) string { return fmt.Sprintf("%q", certs.Name(cert.RawSubject)) }
