package jades

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// component is a member of the etsiU array, which holds all that is added after signing (§5.3).
type component struct {
	name       string // such as "sigTst"
	value      json.RawMessage
	clear      bool   // it is a JSON object, and not the base64url of one
	stored     []byte // the base64url text, or the object's
	timestamps timestamps
}

// timestamps is a tstContainer: any number of tokens over the same data.
type timestamps struct {
	Tokens []pkiObject `json:"tstTokens"`
}

// pkiObject is a certificate, CRL, OCSP response or timestamp token.
type pkiObject struct {
	Value string `json:"val"`
}

// der is nil if the value is not base64.
func (o pkiObject) der() []byte {
	der, err := decodeBase64(o.Value)
	if err != nil {
		return nil
	}
	return der
}

func isTimestamp(name string) bool {
	return slices.Contains([]string{"sigTst", "arcTst", "sigRTst", "rfsTst"}, name)
}

func isReferences(name string) bool {
	return slices.Contains([]string{"xRefs", "rRefs", "axRefs", "arRefs"}, name)
}

func readComponents(unprotected object) ([]component, error) {
	var list []json.RawMessage
	if err := unprotected.get("etsiU", &list); err != nil {
		return nil, err
	}
	if len(list) > maxMembers {
		return nil, errTooMany
	}
	components := make([]component, len(list))
	for i, raw := range list {
		if err := components[i].read(raw); err != nil {
			return nil, fmt.Errorf("component %d of etsiU: %w", i+1, err)
		}
	}
	return components, nil
}

func (c *component) read(raw json.RawMessage) error {
	c.stored, c.clear = raw, isObject(raw)
	text := []byte(raw)
	if !c.clear {
		var encoded string
		err := decode(raw, &encoded)
		if err != nil {
			return err
		}
		c.stored = []byte(encoded)
		text, err = decodeBase64(encoded)
		if err != nil {
			return err
		}
	}
	var members object
	if err := decode(text, &members); err != nil {
		return err
	}
	if len(members) != 1 {
		return errors.New("it does not have exactly one member")
	}
	c.name = members.names()[0]
	c.value = members[c.name]
	if !isTimestamp(c.name) {
		return nil
	}
	err := members.get(c.name, &c.timestamps)
	if len(c.timestamps.Tokens) > maxSignatures {
		return errTooMany
	}
	return err
}

// isTimestamped reports whether a timestamp covers the signature value.
func (s *signature) isTimestamped() bool {
	return slices.ContainsFunc(s.components, func(c component) bool {
		return (c.name == "sigTst" || c.name == "arcTst") && len(c.timestamps.Tokens) > 0
	})
}

// unchecked describes a component that verification does not look at, or returns "".
func (c *component) unchecked() string {
	switch c.name {
	case "cSig", "xVals", "axVals", "rVals", "arVals", "tstVD", "anyValData":
		return ""
	case "sigPSt":
		return "the stored signature policy"
	}
	switch {
	case isReferences(c.name):
		return "the references to certificates and revocation data"
	case !isTimestamp(c.name):
		return fmt.Sprintf("the unsigned component %.64q", c.name)
	case len(c.timestamps.Tokens) == 0:
		return fmt.Sprintf("the component %q, which has no tstTokens", c.name)
	}
	return ""
}

// validationValues is the shape of tstVD and anyValData. xVals and rVals also stand alone.
type validationValues struct {
	Certificates []struct {
		X509 pkiObject `json:"x509Cert"`
	} `json:"xVals"`
	Revocation struct {
		CRLs []pkiObject `json:"crlVals"`
		OCSP []pkiObject `json:"ocspVals"`
	} `json:"rVals"`
}

// validation returns the certificates and revocation data in a component. What cannot be read is left out.
func (c *component) validation() (data formats.ValidationData) {
	var values validationValues
	switch c.name {
	case "xVals", "axVals":
		_ = decode(c.value, &values.Certificates)
	case "rVals", "arVals":
		_ = decode(c.value, &values.Revocation)
	case "tstVD", "anyValData":
		_ = decode(c.value, &values)
	default:
		return c.timestamps.validation()
	}
	var chain [][]byte
	for _, choice := range atMost(values.Certificates) {
		chain = append(chain, choice.X509.der())
	}
	data = certificatesOf(chain)
	for _, crl := range atMost(values.Revocation.CRLs) {
		data.CRLs = append(data.CRLs, crl.der())
	}
	for _, response := range atMost(values.Revocation.OCSP) {
		data.OCSP = append(data.OCSP, cms.WholeOCSP(response.der()))
	}
	return data
}

func atMost[T any](list []T) []T { return list[:min(len(list), maxMembers)] }

func (t timestamps) validation() formats.ValidationData {
	var parts []formats.ValidationData
	for _, stored := range t.Tokens {
		token, err := cms.ParseToken(stored.der())
		if err == nil {
			parts = append(parts, token.Validation())
		}
	}
	return cms.Merge(parts...)
}

func certificatesOf(encoded [][]byte) (data formats.ValidationData) {
	for _, der := range encoded {
		cert, err := certs.Parse(der)
		if err == nil {
			data.Certificates = append(data.Certificates, cert)
		}
	}
	return data
}

// validation returns all the certificates and revocation data in a file and its countersignatures.
func (f *file) validation() formats.ValidationData {
	var parts []formats.ValidationData
	for _, s := range f.signatures {
		parts = append(parts, certificatesOf(s.header.Chain), certificatesOf(s.chain), s.header.ContentTimestamps.validation())
		for _, c := range s.components {
			parts = append(parts, c.validation())
		}
		for _, counter := range s.counters {
			parts = append(parts, counter.validation())
		}
	}
	return cms.Merge(parts...)
}
