package testkms

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/http"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
)

var hashOIDs = map[string]crypto.Hash{
	"2.16.840.1.101.3.4.2.1": crypto.SHA256,
	"2.16.840.1.101.3.4.2.2": crypto.SHA384,
	"2.16.840.1.101.3.4.2.3": crypto.SHA512,
}

var ecdsaOIDs = map[string]signing.Algorithm{
	"1.2.840.10045.4.3.2": signing.ES256,
	"1.2.840.10045.4.3.3": signing.ES384,
	"1.2.840.10045.4.3.4": signing.ES512,
}

// grant is what a SAD allows. Each SAD serves one call of signHash.
type grant struct {
	credential string
	left       int
	digests    [][]byte
	used       bool
	expires    time.Time
}

// cscRequest has the members of both versions, and read refuses those of the other.
type cscRequest struct {
	CredentialID, SAD, PIN, OTP string
	NumSignatures               int
	Hash, Hashes                [][]byte
	HashAlgo, HashAlgorithmOID  string
	AuthData                    []struct{ ID, Value string }
	SignAlgo                    string
	SignAlgoParams              []byte
}

// read decodes a request, and copies version 2's members to version 1's.
func (c *CSC) read(r *http.Request, both, onlyV1, onlyV2 []string) (request cscRequest, err error) {
	if c.Version == 1 {
		err = decode(r, &request, slices.Concat(both, onlyV1, []string{"credentialID", "hash"})...)
		return request, err
	}
	err = decode(r, &request, slices.Concat(both, onlyV2, []string{"credentialID", "hashes", "hashAlgorithmOID"})...)
	request.Hash, request.HashAlgo = request.Hashes, request.HashAlgorithmOID
	for _, factor := range request.AuthData {
		switch factor.ID {
		case "signPIN":
			request.PIN = factor.Value
		case "code":
			request.OTP = factor.Value
		}
	}
	return request, err
}

// bindsWrongly reports whether a request for a SAD lacks what its SCAL and version demand.
func (c *CSC) bindsWrongly(request cscRequest, count int) bool {
	if len(request.Hash) == 0 {
		return c.SCAL == 2
	}
	return len(request.Hash) > count || c.Version == 2 && hashOIDs[request.HashAlgo] == 0
}

func (c *CSC) authorize(r *http.Request) reply {
	c.calls["authorize"]++
	request, err := c.read(r, []string{"numSignatures"}, []string{"PIN", "OTP"}, []string{"authData"})
	switch {
	case err != nil:
		return invalid(err.Error())
	case c.credential(request.CredentialID) == nil || c.Browser:
		return invalid("Invalid parameter credentialID")
	case request.NumSignatures < 1 || request.NumSignatures > c.Multisign:
		return invalid("Invalid value for parameter numSignatures")
	case c.bindsWrongly(request, request.NumSignatures):
		return invalid("Missing or invalid hashes")
	case c.calls["wrong PIN"] >= 3:
		return invalid("Credential locked")
	case request.PIN != c.pin || c.OTP && request.OTP != c.otp:
		c.calls["wrong PIN"]++
		return cscError(http.StatusBadRequest, []string{1: "invalid_pin", 2: "invalid_authentication_data"}[c.Version], "not "+request.PIN)
	}
	g := &grant{credential: request.CredentialID, left: request.NumSignatures, digests: request.Hash}
	if c.Approval {
		handle := c.newSecret()
		c.pending[handle] = g
		return reply{http.StatusAccepted, object{"handle": handle}}
	}
	return c.issueSAD(g)
}

func (c *CSC) authorizeCheck(r *http.Request) reply {
	var request struct{ Handle string }
	if err := decode(r, &request, "handle"); err != nil || c.pending[request.Handle] == nil {
		return invalid("Invalid parameter handle")
	}
	defer delete(c.pending, request.Handle)
	return c.issueSAD(c.pending[request.Handle])
}

func (c *CSC) issueSAD(g *grant) reply {
	sad := c.newSecret()
	g.expires = time.Now().Add(c.delay + c.Lifetime)
	c.grants[sad] = g
	return reply{http.StatusOK, object{"SAD": sad, "expiresIn": int(c.Lifetime.Seconds())}}
}

// liveGrant returns what a request's SAD allows, or the refusal.
func (c *CSC) liveGrant(request cscRequest) (*grant, reply) {
	g := c.grants[request.SAD]
	if g == nil || g.credential != request.CredentialID || g.left == 0 {
		return nil, invalid("Invalid parameter SAD " + request.SAD)
	}
	if time.Now().After(g.expires) {
		c.calls["expired SAD"]++
		return nil, invalid("SAD expired")
	}
	return g, reply{}
}

func (c *CSC) extend(r *http.Request) reply {
	request, err := c.read(r, []string{"SAD"}, nil, nil)
	if err != nil {
		return invalid(err.Error())
	}
	g, refusal := c.liveGrant(request)
	if g == nil {
		return refusal
	}
	if c.bindsWrongly(request, g.left) {
		return invalid("Missing or invalid hashes")
	}
	c.calls["extend"]++
	delete(c.grants, request.SAD)
	return c.issueSAD(&grant{credential: g.credential, left: g.left, digests: request.Hash})
}

func (c *CSC) signHash(r *http.Request) reply {
	request, err := c.read(r, []string{"SAD", "signAlgo", "signAlgoParams"}, []string{"hashAlgo"}, nil)
	if err != nil {
		return invalid(err.Error())
	}
	g, refusal := c.liveGrant(request)
	if g == nil {
		return refusal
	}
	id := c.credential(request.CredentialID)
	algorithm := signAlgorithm(request)
	unauthorized := func(digest []byte) bool {
		return g.digests != nil && !slices.ContainsFunc(g.digests, func(d []byte) bool { return bytes.Equal(d, digest) })
	}
	switch {
	case algorithm == "" || !slices.Contains(offered(id), request.SignAlgo):
		return invalid("Invalid parameter signAlgo")
	case len(request.Hash) == 0:
		return invalid("Empty hash array")
	case g.used || len(request.Hash) > g.left || slices.ContainsFunc(request.Hash, unauthorized):
		return invalid("Hash is not authorized by the SAD")
	case !c.admit():
		return cscError(http.StatusTooManyRequests, "temporarily_unavailable", "Too many requests")
	}
	var signatures [][]byte
	for _, digest := range request.Hash {
		signature, err := c.signDigest(id.Key, algorithm, digest)
		if err != nil {
			return invalid(err.Error())
		}
		if c.RawECDSA {
			signature = must.Get(signing.ToFixed(id.Key.Public(), signature))
		}
		signatures = append(signatures, signature)
	}
	g.used = true
	g.left -= len(signatures)
	return reply{http.StatusOK, object{"signatures": signatures}}
}

// signAlgorithm returns the algorithm that a request spells out in full, or "".
func signAlgorithm(request cscRequest) signing.Algorithm {
	var algorithm signing.Algorithm
	switch request.SignAlgo {
	case "1.2.840.113549.1.1.1":
		algorithm, _ = signing.Find(signing.PKCS1v15, hashOIDs[request.HashAlgo])
	case "1.2.840.113549.1.1.10":
		var parameters struct { // RFC 8017 §A.2.3
			Hash pkix.AlgorithmIdentifier `asn1:"explicit,tag:0"`
			Mask pkix.AlgorithmIdentifier `asn1:"explicit,tag:1"`
			Salt int                      `asn1:"explicit,tag:2"`
		}
		_, err := asn1.Unmarshal(request.SignAlgoParams, &parameters)
		if hash := hashOIDs[parameters.Hash.Algorithm.String()]; err == nil && hash != 0 && parameters.Salt == hash.Size() {
			algorithm, _ = signing.Find(signing.PSS, hash)
		}
	}
	return cmp.Or(algorithm, ecdsaOIDs[request.SignAlgo])
}
