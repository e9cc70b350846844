package csc

import (
	"context"
	"crypto"
	"net/http"
	"slices"

	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// A credential may list just the type of its key, in place of each algorithm.
const (
	oidRSA   = "1.2.840.113549.1.1.1"
	oidECKey = "1.2.840.10045.2.1"
)

// sign authorizes a batch and signs it. If the service no longer knows the SAD, it does both again.
func (c *credential) sign(ctx context.Context, algorithm signing.Algorithm, digests [][]byte) ([][]byte, error) {
	t := <-c.transactions
	defer func() { c.transactions <- t }()
	t.mu.Lock()
	defer t.mu.Unlock()

	for again := true; ; again = false {
		if err := t.prepare(ctx, c, algorithm.Hash(), digests); err != nil {
			return nil, err
		}
		signatures, err := c.signHash(ctx, t.sad, algorithm, digests)
		if err == nil {
			t.spend(len(digests))
			return signatures, nil
		}
		refusal := remote.RefusalOf(err)
		if refusal.Status == http.StatusTooManyRequests { // the SAD is unused, and serves the next attempt
			return nil, err
		}
		t.end()
		switch {
		case refusal.Status/100 != 4:
			return nil, err
		case refusal.Mentions("invalid_pin", "invalid_otp", "invalid_authentication_data"):
			// Some services check the factors only now.
			return nil, c.pin.Use(ctx, func(string) error { return c.pin.Refused(c.api.client.Service, refusal) })
		case refusal.Mentions("sad") && again:
			continue
		case refusal.Mentions("sad", "disabled", "locked", "revoked", "suspended"):
			return nil, c.api.client.Denied(refusal)
		}
		return nil, err
	}
}

func (c *credential) signHash(ctx context.Context, sad string, algorithm signing.Algorithm, digests [][]byte) ([][]byte, error) {
	digestsName, hashName := "hash", "hashAlgo"
	if c.api.isV2() {
		digestsName, hashName = "hashes", "hashAlgorithmOID"
	}
	request := map[string]any{
		"credentialID": c.id, "SAD": sad, "signAlgo": c.signAlgo(algorithm),
		digestsName: digests, hashName: hashOID(algorithm.Hash()),
	}
	if algorithm.Scheme() == signing.PSS {
		_, request["signAlgoParams"] = splitIdentifier(certs.AlgorithmID(algorithm))
	}
	var answer struct{ Signatures [][]byte }
	if err := c.api.call(ctx, "signatures/signHash", request, &answer, sad); err != nil {
		return nil, err
	}
	for i, signature := range answer.Signatures {
		answer.Signatures[i] = toDER(c.leaf.PublicKey, signature)
	}
	return answer.Signatures, nil
}

// signAlgo returns the identifier by which the credential offers an algorithm, or "".
func (c *credential) signAlgo(algorithm signing.Algorithm) string {
	oid, _ := splitIdentifier(certs.AlgorithmID(algorithm))
	switch scheme := algorithm.Scheme(); {
	case scheme == signing.Ed25519: // which cannot sign a digest
		return ""
	case slices.Contains(c.offered, oid):
		return oid
	case scheme == signing.PKCS1v15 && slices.Contains(c.offered, oidRSA):
		return oidRSA
	case scheme == signing.ECDSA && slices.Contains(c.offered, oidECKey):
		return oid
	}
	return ""
}

func hashOID(hash crypto.Hash) string {
	oid, _ := splitIdentifier(certs.HashID(hash))
	return oid
}

// splitIdentifier takes an AlgorithmIdentifier apart.
func splitIdentifier(der []byte) (oid string, parameters []byte) {
	fields := ber.NewReader(der).Any().Children()
	oid = fields.Any().OID()
	return oid, fields.Any().Raw
}

// toDER converts an ECDSA signature that comes as r‖s. The specification does not say which form
// a service must use, and both occur.
func toDER(public crypto.PublicKey, signature []byte) []byte {
	if _, err := signing.ToFixed(public, signature); err == nil {
		return signature
	}
	if converted, err := signing.FromFixed(public, signature); err == nil {
		return converted
	}
	return signature // the check against the certificate refuses it
}
