package main

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"os"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

func describeKey(key crypto.PublicKey) string {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return fmt.Sprintf("RSA %d", key.N.BitLen())
	case *ecdsa.PublicKey:
		return "ECDSA " + key.Params().Name
	case ed25519.PublicKey:
		return "Ed25519"
	}
	return "not usable: no public half of a known type"
}

func describeCertificate(cert *x509.Certificate) string {
	if cert == nil {
		return "not readable as X.509"
	}
	about := dn.Format(cert.RawSubject) + ", until " + cert.NotAfter.Format(time.DateOnly)
	if !certs.ValidAt(cert, time.Now()) {
		about += ", NOT VALID NOW"
	}
	if !certs.MaySign(cert) && !cert.IsCA {
		about += ", NOT FOR SIGNING"
	}
	return about
}

// printConfig reports a stored chain, and prints the part of a config that signs with its key.
func (t tokenFlags) printConfig(ctx context.Context, opened *provision.Token, keyURI string, chain []*x509.Certificate) error {
	uri, err := p11uri.Parse(keyURI)
	if err != nil {
		return err
	}
	settings, err := t.settings(opened, uri.Token().String())
	if err != nil {
		return err
	}
	for _, cert := range chain {
		fmt.Fprintln(os.Stderr, "stored", describeCertificate(cert))
	}
	if last := chain[len(chain)-1]; !certs.SelfIssued(last) {
		fmt.Fprintf(os.Stderr, "the chain stops short of %s; import it too if recipients may lack it\n", dn.Format(last.RawIssuer))
	}
	algorithm, err := opened.Algorithm(ctx, keyURI, chain)
	if err != nil { // the import itself has succeeded
		fmt.Fprintln(os.Stderr, "warning: a trial signature failed:", err)
		algorithm = certs.AlgorithmFor(chain[0].PublicKey)
	}
	fmt.Fprintln(os.Stderr, "if this key is to sign documents, merge this into your config, or have a whole one written:")
	t.next("init", keyURI, "")
	out := yaml.NewEncoder(os.Stdout)
	out.SetIndent(2)
	defer out.Close()
	return out.Encode(config.Config{
		Tokens:     map[string]*config.Token{"main": settings},
		Algorithms: signing.Allowlist{algorithm},
		Profiles: map[string]*config.Profile{config.Default: {
			Algorithm: algorithm, Keys: []*config.Key{{Token: "main", URI: uri.Only("object", "id").String()}},
		}},
	})
}
