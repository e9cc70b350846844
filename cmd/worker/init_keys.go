package main

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// chosenKeys are the keys of one token that a new config names.
type chosenKeys struct {
	TokenURI  string
	Seal, Log *certifiedKey // Log is nil if the token has no key for the audit log
}

type certifiedKey struct {
	URI, About  string
	Algorithm   signing.Algorithm
	Chain       []*x509.Certificate
	Certificate string // the file that holds the chain; empty if the token does
}

// chooseKeys takes for signing the key that was asked for, or else the token's only key with a
// certificate. A fitting key labelled audit or log is taken for the log, unless it was asked for.
// The signing key's certificates come from the file, if one is named, and else from the token.
func chooseKeys(ctx context.Context, t *provision.Token, asked p11uri.URI, certificateFile string) (*chosenKeys, error) {
	listings, err := t.List(ctx)
	if err != nil {
		return nil, err
	}
	token, err := onlyToken(listings)
	if err != nil {
		return nil, err
	}
	var stored []*x509.Certificate
	for _, c := range token.Certificates {
		if c.Cert != nil {
			stored = append(stored, c.Cert)
		}
	}
	pool := stored
	if certificateFile != "" {
		pool, err = certs.LoadFile(certificateFile)
		if err != nil {
			return nil, fault.Or(fault.InvalidRequest, err)
		}
	}

	chosen := &chosenKeys{TokenURI: token.URI}
	asked = asked.Only("object", "id")
	var candidates []provision.Key
	for _, key := range token.Keys {
		switch {
		case len(asked) > 0 && asked.Matches(key.Name):
			candidates = append(candidates, key)
		case isLogKey(key) && hasCertificate(key, stored):
			chosen.Log, err = certify(ctx, t, key, stored)
			if err != nil {
				return nil, err
			}
		case len(asked) == 0:
			candidates = append(candidates, key)
		}
	}
	key, err := onlyCertified(candidates, pool, token.URI)
	if err != nil {
		return nil, err
	}
	chosen.Seal, err = certify(ctx, t, key, pool)
	if err != nil {
		return nil, err
	}
	chosen.Seal.Certificate = certificateFile
	return chosen, nil
}

func onlyToken(listings []provision.Listing) (provision.Listing, error) {
	listings = slices.DeleteFunc(listings, func(l provision.Listing) bool { return l.Blank })
	switch len(listings) {
	case 0:
		return provision.Listing{}, fault.New(fault.TokenUnavailable, "the module has no initialized token that matches").
			WithHint("name your device's library with --module, or see what is there with: %s token list", cli.Program("worker"))
	case 1:
		return listings[0], nil
	}
	var uris []string
	for _, l := range listings {
		uris = append(uris, cli.Quote(l.URI))
	}
	return provision.Listing{}, fault.New(fault.InvalidRequest, "the module has %d tokens", len(uris)).WithHint("name one of %v", uris)
}

// onlyCertified returns the one key that has a certificate. A key for encryption, which a smart
// card often has beside its signing key, counts only if there is no other.
func onlyCertified(keys []provision.Key, pool []*x509.Certificate, tokenURI string) (provision.Key, error) {
	keys = slices.DeleteFunc(keys, func(key provision.Key) bool { return !hasCertificate(key, pool) })
	if len(keys) == 0 {
		return provision.Key{}, fault.New(fault.KeyNotFound, "%s has no matching key with a certificate", tokenURI).
			WithHint("see its keys with: %s token list --login; docs/guides/token.md shows how to make and certify one", cli.Program("worker"))
	}
	chosen := keys[0] // if no key may sign, certify says why this one may not
	var uris []string
	for _, key := range keys {
		if _, err := certs.SigningChains(key.Public, pool); err == nil {
			chosen = key
			uris = append(uris, cli.Quote(key.URI))
		}
	}
	if len(uris) > 1 {
		return provision.Key{}, fault.New(fault.InvalidRequest, "the token has %d keys that could sign", len(uris)).WithHint("name one of %v", uris)
	}
	return chosen, nil
}

func hasCertificate(key provision.Key, pool []*x509.Certificate) bool {
	return slices.ContainsFunc(pool, func(c *x509.Certificate) bool { return certs.HasKey(c, key.Public) })
}

func isLogKey(key provision.Key) bool {
	label := key.Name["object"]
	algorithm := certs.AlgorithmFor(key.Public)
	fits := algorithm == signing.EdDSA || algorithm == signing.ES256 && algorithm.CheckCurve(key.Public) == nil
	return (label == "audit" || label == "log") && fits
}

// certify chooses a key's certificate as a worker will, and finds its algorithm by a trial signature.
func certify(ctx context.Context, t *provision.Token, key provision.Key, pool []*x509.Certificate) (*certifiedKey, error) {
	uri, err := p11uri.Parse(key.URI)
	if err != nil {
		return nil, err
	}
	found := &certifiedKey{URI: uri.Only("object", "id").String()}
	found.Chain, err = certs.SigningChain(key.Public, pool, time.Now())
	if err != nil {
		return nil, fmt.Errorf("key %s: %w", key.URI, err)
	}
	found.About = describeCertificate(found.Chain[0])
	found.Algorithm, err = t.Algorithm(ctx, found.URI, found.Chain)
	if err != nil {
		return nil, fmt.Errorf("a trial signature with key %s: %w", key.URI, err)
	}
	return found, nil
}
