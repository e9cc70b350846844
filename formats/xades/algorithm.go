package xades

import (
	"crypto"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/signing"
)

// Identifiers, as RFC 9231 lists them.
const (
	more2001 = "http://www.w3.org/2001/04/xmldsig-more#"
	more2007 = "http://www.w3.org/2007/05/xmldsig-more#"

	inclusiveURI   = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
	inclusive11URI = "http://www.w3.org/2006/12/xml-c14n11"
	exclusiveURI   = "http://www.w3.org/2001/10/xml-exc-c14n#"

	envelopedURI = dsSpace + "enveloped-signature"
	base64URI    = dsSpace + "base64"
	xpathURI     = "http://www.w3.org/TR/1999/REC-xpath-19991116"
	filter2URI   = "http://www.w3.org/2002/06/xmldsig-filter2"
)

var formURIs = map[c14n.Form]string{c14n.Inclusive: inclusiveURI, c14n.Inclusive11: inclusive11URI, c14n.Exclusive: exclusiveURI}

var algorithmURIs = map[signing.Algorithm]string{
	signing.RS256: more2001 + "rsa-sha256",
	signing.RS384: more2001 + "rsa-sha384",
	signing.RS512: more2001 + "rsa-sha512",
	signing.ES256: more2001 + "ecdsa-sha256",
	signing.ES384: more2001 + "ecdsa-sha384",
	signing.ES512: more2001 + "ecdsa-sha512",
	signing.PS256: more2007 + "sha256-rsa-MGF1",
	signing.PS384: more2007 + "sha384-rsa-MGF1",
	signing.PS512: more2007 + "sha512-rsa-MGF1",
	signing.EdDSA: "http://www.w3.org/2021/04/xmldsig-more#eddsa-ed25519",
}

// readMethod reads a canonicalization method or transform. No element means the default.
func readMethod(el *etree.Element) (c14n.Method, error) {
	if el == nil {
		return c14n.Method{}, nil
	}
	algorithm := attr(el, "Algorithm")
	for form, uri := range formURIs {
		method := c14n.Method{Form: form, Comments: algorithm == strings.TrimSuffix(uri, "#")+"#WithComments"}
		if algorithm != uri && !method.Comments {
			continue
		}
		method.Prefixes = strings.Fields(attr(child(el, exclusiveURI, "InclusiveNamespaces"), "PrefixList"))
		if len(method.Prefixes) > c14n.MaxBindings {
			return method, fault.New(fault.TooLarge, "the signature lists more than %d namespace prefixes", c14n.MaxBindings)
		}
		if slices.Contains(method.Prefixes, "#default") {
			method.Prefixes = append(method.Prefixes, "")
		}
		return method, nil
	}
	return c14n.Method{}, unsupported("the algorithm %.100q", algorithm)
}

// readDigest reads an element's DigestMethod and DigestValue.
func readDigest(el *etree.Element) (crypto.Hash, []byte, error) {
	method := child(el, dsSpace, "DigestMethod")
	if method == nil {
		method = child(el, "", "DigestMethod") // XAdES 1.1.1 has its own
	}
	hash := digest.ByURI(attr(method, "Algorithm"))
	if hash == 0 {
		return 0, nil, fault.New(fault.DisallowedAlgorithm, "the digest algorithm %.100q is not allowed", attr(method, "Algorithm"))
	}
	sum, err := decode(child(el, "", "DigestValue"))
	return hash, sum, err
}

// readAlgorithm reads a SignatureMethod, and the length of its salt if it is PSS.
func readAlgorithm(el *etree.Element) (algorithm signing.Algorithm, salt int) {
	uri := attr(el, "Algorithm")
	for algorithm, known := range algorithmURIs {
		if known == uri {
			return algorithm, algorithm.Hash().Size()
		}
	}
	if uri == more2007+"rsa-pss" {
		return readPSS(child(el, more2007, "RSAPSSParams"))
	}
	// What is never allowed only needs a name, and one that cannot be taken for an allowed one.
	if _, name, _ := strings.Cut(uri, "#"); strings.Contains(name, "-") && len(name) < 40 {
		return signing.Algorithm(strings.ToUpper(name)), 0
	}
	return "unknown", 0
}

// readPSS reads explicit parameters (RFC 9231 §2.3.9).
func readPSS(params *etree.Element) (signing.Algorithm, int) {
	hashOf := func(parent *etree.Element, otherwise crypto.Hash) crypto.Hash {
		if method := child(parent, dsSpace, "DigestMethod"); method != nil {
			return digest.ByURI(attr(method, "Algorithm"))
		}
		return otherwise
	}
	hash := hashOf(params, crypto.SHA256)
	algorithm, ok := signing.Find(signing.PSS, hash)
	if !ok || hashOf(child(params, more2007, "MaskGenerationFunction"), hash) != hash {
		return certs.Refused("RSA-PSS", hash), 0
	}
	salt, err := strconv.Atoi(text(child(params, more2007, "SaltLength")))
	if err != nil || salt < 0 {
		salt = hash.Size()
	}
	return algorithm, salt
}
