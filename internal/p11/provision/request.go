package provision

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// withKey runs f with one of the token's keys, opened as a worker would open it.
func (t *Token) withKey(ctx context.Context, uri string, f func(*hsm.Key) error) error {
	token, err := hsm.Open(t.config)
	if err != nil {
		return err
	}
	defer token.Close()
	key, err := token.Key(ctx, uri)
	if err != nil {
		return err
	}
	return f(key)
}

// Algorithm returns the best algorithm with which a key really signs. It finds out by trial
// signatures, since a token's list of mechanisms may be wrong either way, and a key may be fixed
// to one algorithm.
func (t *Token) Algorithm(ctx context.Context, keyURI string, chain []*x509.Certificate) (found signing.Algorithm, err error) {
	err = t.withKey(ctx, keyURI, func(key *hsm.Key) error {
		algorithms := []signing.Algorithm{certs.AlgorithmFor(key.Public())}
		if _, ok := key.Public().(*rsa.PublicKey); ok {
			algorithms = []signing.Algorithm{signing.PS256, signing.RS256, signing.PS384, signing.PS512, signing.RS384, signing.RS512}
		}
		var first error
		for _, algorithm := range algorithms {
			signer, err := signing.NewSigner(key, algorithm, chain)
			if err != nil {
				return err
			}
			_, err = signer.Sign(ctx, strings.NewReader("Signmill tests this key. This text means nothing."))
			switch fault.CodeOf(err) {
			case "":
				found = algorithm
				return nil
			case fault.WrongPIN, fault.PINUnavailable:
				return err
			}
			if first == nil { // tokens refuse an algorithm with all sorts of errors, so any leads on to the next
				first = err
			}
		}
		return first
	})
	return found, err
}

// Request returns a certificate request (PKCS#10, in DER) that the key has signed in the token.
func (t *Token) Request(ctx context.Context, keyURI string, template *x509.CertificateRequest) (der []byte, err error) {
	err = t.withKey(ctx, keyURI, func(key *hsm.Key) error {
		der, err = NewRequest(template, key)
		return err
	})
	return der, err
}

// NewRequest is x509.CreateCertificateRequest for Brainpool keys too, and for RSA keys that are
// fixed to another algorithm than that function's default, as Google's are.
func NewRequest(template *x509.CertificateRequest, key crypto.Signer) ([]byte, error) {
	if public, ok := key.Public().(*ecdsa.PublicKey); ok && isBrainpool(public.Curve) {
		return brainpoolRequest(template, key)
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	if fault.CodeOf(err) != fault.DisallowedAlgorithm || template.SignatureAlgorithm != x509.UnknownSignatureAlgorithm {
		return der, err
	}
	for _, algorithm := range []x509.SignatureAlgorithm{
		x509.SHA256WithRSAPSS, x509.SHA384WithRSAPSS, x509.SHA512WithRSAPSS, x509.SHA384WithRSA, x509.SHA512WithRSA,
	} {
		other := *template
		other.SignatureAlgorithm = algorithm
		if der, err := x509.CreateCertificateRequest(rand.Reader, &other, key); err == nil {
			return der, nil
		}
	}
	return nil, err
}

// brainpoolRequest has crypto/x509, which does not know these curves, encode a request for a
// throwaway key. It then puts the real key in and signs again (RFC 2986 §4).
func brainpoolRequest(template *x509.CertificateRequest, key crypto.Signer) ([]byte, error) {
	throwaway, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	draft, err := x509.CreateCertificateRequest(rand.Reader, template, throwaway)
	if err != nil {
		return nil, err
	}
	publicKeyInfo, err := certs.MarshalPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	fields := ber.NewReader(draft).Enter(ber.Sequence).Enter(ber.Sequence)
	version := fields.Any()
	subject := fields.Any()
	fields.Any() // the throwaway key
	info := ber.Seq(version.Raw, subject.Raw, publicKeyInfo, fields.Rest())

	algorithm := certs.AlgorithmFor(key.Public())
	signature, err := crypto.SignMessage(key, rand.Reader, info, algorithm.Hash())
	if err != nil {
		return nil, err
	}
	if err := algorithm.Verify(key.Public(), bytes.NewReader(info), signature); err != nil {
		return nil, fault.New(fault.BadTokenSignature, "the key made a signature that its public half does not verify")
	}
	return ber.Seq(info, certs.AlgorithmID(algorithm), ber.Bits(signature)), nil
}
