package csc

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// number is an integer that services write with or without quotes.
type number int

func (n *number) UnmarshalJSON(text []byte) error {
	if string(text) == "null" {
		return nil
	}
	value, err := strconv.ParseInt(strings.Trim(string(text), `"`), 10, 32)
	*n = number(value)
	return err
}

// credentialInfo is the answer of credentials/info.
type credentialInfo struct {
	Key struct {
		Status string
		Algo   []string
	}
	Cert struct {
		Status       string
		Certificates [][]byte // the signer's own comes first
	}
	SCAL      number
	Multisign number
	authInfo
}

// credential is a key at the service, as it was described when it was looked up.
type credential struct {
	*account
	api       *api
	id        string
	leaf      *x509.Certificate
	offered   []string // the signature algorithms, as object identifiers
	multisign int
	factors   factors

	// bindsDigests is SCAL 2, under which a SAD is valid only for the digests that it was issued for.
	bindsDigests bool
}

// account is the state of a credential that outlasts an outage.
type account struct {
	pin          *remote.Secret
	transactions chan *transaction // the idle ones; there is one for each session
}

// Find implements [remote.Service].
func (s *service) Find(ctx context.Context, uri keyuri.URI) (*remote.Key, error) {
	a, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	account := s.account(a, uri.Name)
	// While the PIN is known to be wrong, the key stays out of service and the service is left alone.
	if err := account.pin.Check(ctx); err != nil {
		return nil, err
	}
	info, err := a.describe(ctx, uri.Name)
	if err != nil {
		return nil, err
	}
	chain, err := certs.ParseAll(info.Cert.Certificates)
	if err != nil || len(chain) == 0 {
		return nil, s.client.Malformed("the credential has no certificate that can be read")
	}
	c := &credential{
		account: account, api: a, id: uri.Name, leaf: chain[0],
		offered: info.Key.Algo, multisign: max(int(info.Multisign), 1), bindsDigests: info.SCAL == 2,
	}
	c.factors, err = chooseFactors(info.authInfo, s.settings)
	if err != nil {
		return nil, err
	}
	key := &remote.Key{URI: uri, Public: c.leaf.PublicKey, Certificates: chain, Batch: c.multisign, Sign: c.sign}
	if inQualifiedDevice(c.leaf) {
		key.Protection = keys.Hardware
	}
	for _, algorithm := range signing.All() {
		if algorithm.CheckKey(key.Public) == nil && algorithm.CheckCurve(key.Public) == nil && c.signAlgo(algorithm) != "" {
			key.Algorithms = append(key.Algorithms, algorithm)
		}
	}
	if len(key.Algorithms) == 0 {
		return nil, remote.Unsuitable("none of the credential's algorithms can be used with its key: %s", remote.Redact(fmt.Sprint(c.offered)))
	}
	return key, nil
}

func (s *service) account(a *api, id string) *account {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.accounts[id] == nil {
		idle := make(chan *transaction, cmp.Or(s.settings.Sessions, 1))
		for range cap(idle) {
			idle <- &transaction{}
		}
		s.accounts[id] = &account{pin: remote.NewSecret("PIN", id+" at "+a.base, s.settings.PIN, s.queue), transactions: idle}
	}
	return s.accounts[id]
}

// describe returns the info of a credential that is able to sign.
func (a *api) describe(ctx context.Context, id string) (*credentialInfo, error) {
	var info credentialInfo
	err := a.call(ctx, "credentials/info", map[string]any{"credentialID": id, "certificates": "chain", "authInfo": true}, &info)
	if refusal := remote.RefusalOf(err); refusal.Status == http.StatusBadRequest {
		return nil, a.client.NotFound(refusal) // the request holds nothing else that could be wrong
	}
	switch {
	case err != nil:
		return nil, err
	case info.Key.Status == "disabled":
		return nil, a.client.Denied(fmt.Errorf("the credential is %s", info.Key.Status))
	case info.Cert.Status == "revoked" || info.Cert.Status == "suspended":
		return nil, a.client.Denied(fmt.Errorf("its certificate is %s", info.Cert.Status))
	}
	return &info, nil
}

// inQualifiedDevice looks for the QcSSCD statement (ETSI EN 319 412-5 §4.2.2). The API itself does
// not say how a key is kept.
func inQualifiedDevice(cert *x509.Certificate) bool {
	qcStatements := asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 3}
	for _, extension := range cert.Extensions {
		if extension.Id.Equal(qcStatements) {
			return bytes.Contains(extension.Value, ber.OID("0.4.0.1862.1.4"))
		}
	}
	return false
}
