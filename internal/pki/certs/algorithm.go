package certs

import (
	"crypto"
	_ "crypto/sha1" // names certificates in OCSP and in old signing-certificate attributes
	_ "crypto/sha3" // occurs in timestamp imprints
	"strings"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/signing"
)

const (
	oidRSA     = "1.2.840.113549.1.1.1"
	oidMGF1    = "1.2.840.113549.1.1.8"
	oidPSS     = "1.2.840.113549.1.1.10"
	oidECKey   = "1.2.840.10045.2.1"
	oidEd25519 = "1.3.101.112"

	arcPlainECDSA = "0.4.0.127.0.7.1.1.4.1." // BSI TR-03111 §5.2.1
)

// plainECDSA holds the identifiers of ECDSA signatures that are r‖s and not DER.
var plainECDSA = map[string]crypto.Hash{
	arcPlainECDSA + "1": crypto.SHA1,
	arcPlainECDSA + "2": crypto.SHA224,
	arcPlainECDSA + "3": crypto.SHA256,
	arcPlainECDSA + "4": crypto.SHA384,
	arcPlainECDSA + "5": crypto.SHA512,
}

// hashes holds the identifier of each hash, and of RSA v1.5 and ECDSA with it.
var hashes = map[crypto.Hash]struct{ alone, rsa, ecdsa string }{
	crypto.SHA1:     {"1.3.14.3.2.26", "1.2.840.113549.1.1.5", "1.2.840.10045.4.1"},
	crypto.SHA224:   {"2.16.840.1.101.3.4.2.4", "1.2.840.113549.1.1.14", "1.2.840.10045.4.3.1"},
	crypto.SHA256:   {"2.16.840.1.101.3.4.2.1", "1.2.840.113549.1.1.11", "1.2.840.10045.4.3.2"},
	crypto.SHA384:   {"2.16.840.1.101.3.4.2.2", "1.2.840.113549.1.1.12", "1.2.840.10045.4.3.3"},
	crypto.SHA512:   {"2.16.840.1.101.3.4.2.3", "1.2.840.113549.1.1.13", "1.2.840.10045.4.3.4"},
	crypto.SHA3_256: {"2.16.840.1.101.3.4.2.8", "2.16.840.1.101.3.4.3.14", "2.16.840.1.101.3.4.3.10"},
	crypto.SHA3_384: {"2.16.840.1.101.3.4.2.9", "2.16.840.1.101.3.4.3.15", "2.16.840.1.101.3.4.3.11"},
	crypto.SHA3_512: {"2.16.840.1.101.3.4.2.10", "2.16.840.1.101.3.4.3.16", "2.16.840.1.101.3.4.3.12"},
}

// Strong reports whether a hash is known and can still bind a document.
func Strong(hash crypto.Hash) bool { return hashes[hash].alone != "" && hash.Size() >= 32 }

// Sum hashes the parts, joined.
func Sum(hash crypto.Hash, parts ...[]byte) []byte {
	h := hash.New()
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}

// HashID returns the AlgorithmIdentifier of a known hash, without parameters (RFC 5754 §2).
func HashID(hash crypto.Hash) []byte { return ber.Seq(ber.OID(hashes[hash].alone)) }

// ReadHash returns the hash that an AlgorithmIdentifier names, or zero if it is not known.
func ReadHash(id ber.Element) crypto.Hash {
	oid := id.Children().Any().OID()
	for hash, oids := range hashes {
		if oid == oids.alone || oid == oids.rsa || oid == oids.ecdsa { // some signers name the signature algorithm here
			return hash
		}
	}
	return 0
}

// AlgorithmID returns the AlgorithmIdentifier of one of package signing's algorithms.
func AlgorithmID(algorithm signing.Algorithm) []byte {
	oids := hashes[algorithm.Hash()]
	null := ber.Encode(ber.Null)
	switch algorithm.Scheme() {
	case signing.PSS:
		hash := ber.Seq(ber.OID(oids.alone), null) // RFC 4055 §2.1 wants the NULL here
		return ber.Seq(ber.OID(oidPSS), ber.Seq(
			ber.Encode(ber.Context, hash),
			ber.Encode(ber.Context+1, ber.Seq(ber.OID(oidMGF1), hash)),
			ber.Encode(ber.Context+2, ber.Int(algorithm.Hash().Size()))))
	case signing.PKCS1v15:
		return ber.Seq(ber.OID(oids.rsa), null)
	case signing.ECDSA:
		return ber.Seq(ber.OID(oids.ecdsa))
	default:
		return ber.Seq(ber.OID(oidEd25519))
	}
}

// Method is how a signature says that it was made.
type Method struct {
	Algorithm signing.Algorithm // outside signing's table if it is never allowed
	salt      int               // the length of a PSS salt
	plain     bool              // an ECDSA signature is r‖s
}

// ReadMethod reads a signature's AlgorithmIdentifier. CMS lets that name just the type of key,
// and digest is then the hash.
func ReadMethod(id ber.Element, digest crypto.Hash) Method {
	fields := id.Children()
	oid := fields.Any().OID()
	switch oid {
	case oidEd25519:
		return Method{Algorithm: signing.EdDSA}
	case oidPSS:
		return readPSS(fields.Optional(ber.Sequence).Children())
	case oidRSA:
		return method(signing.PKCS1v15, "RSA", digest)
	case oidECKey:
		return method(signing.ECDSA, "ECDSA", digest)
	}
	if hash, ok := plainECDSA[oid]; ok {
		m := method(signing.ECDSA, "ECDSA", hash)
		m.plain = true
		return m
	}
	for hash, oids := range hashes {
		switch oid {
		case oids.rsa:
			return method(signing.PKCS1v15, "RSA", hash)
		case oids.ecdsa:
			return method(signing.ECDSA, "ECDSA", hash)
		}
	}
	return Method{Algorithm: signing.Algorithm(oid)}
}

// readPSS reads RSASSA-PSS-params (RFC 4055 §3.1).
func readPSS(params *ber.Reader) Method {
	hash, maskHash, salt := crypto.SHA1, crypto.SHA1, 20
	if e := params.Optional(ber.Context); e.Present() {
		hash = ReadHash(e.Children().Any())
	}
	if e := params.Optional(ber.Context + 1); e.Present() {
		maskHash = 0
		if mask := e.Children().Enter(ber.Sequence); mask.Any().OID() == oidMGF1 {
			maskHash = ReadHash(mask.Any())
		}
	}
	if e := params.Optional(ber.Context + 2); e.Present() {
		salt = e.Children().Any().Int()
	}
	if maskHash != hash {
		return Method{Algorithm: "RSA-PSS with two hashes"}
	}
	m := method(signing.PSS, "RSA-PSS", hash)
	m.salt = salt
	return m
}

func method(scheme signing.Scheme, name string, hash crypto.Hash) Method {
	if algorithm, ok := signing.Find(scheme, hash); ok {
		return Method{Algorithm: algorithm}
	}
	return Method{Algorithm: Refused(name, hash)}
}

// Refused names an algorithm that is never allowed on account of its hash, as in "RSA-SHA1".
func Refused(name string, hash crypto.Hash) signing.Algorithm {
	if hash == 0 {
		return signing.Algorithm(name + " with an unknown hash")
	}
	return signing.Algorithm(name + "-" + strings.Replace(hash.String(), "SHA-", "SHA", 1))
}
