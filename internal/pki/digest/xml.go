package digest

import (
	"crypto"
	_ "crypto/sha1" // old signatures name their certificate by it
	_ "crypto/sha256"
	_ "crypto/sha3"
	_ "crypto/sha512"
)

// uris are the names that hashes have in XML (RFC 9231 §2.1).
var uris = map[crypto.Hash]string{
	crypto.SHA1:     "http://www.w3.org/2000/09/xmldsig#sha1",
	crypto.SHA224:   "http://www.w3.org/2001/04/xmldsig-more#sha224",
	crypto.SHA256:   "http://www.w3.org/2001/04/xmlenc#sha256",
	crypto.SHA384:   "http://www.w3.org/2001/04/xmldsig-more#sha384",
	crypto.SHA512:   "http://www.w3.org/2001/04/xmlenc#sha512",
	crypto.SHA3_256: "http://www.w3.org/2007/05/xmldsig-more#sha3-256",
	crypto.SHA3_384: "http://www.w3.org/2007/05/xmldsig-more#sha3-384",
	crypto.SHA3_512: "http://www.w3.org/2007/05/xmldsig-more#sha3-512",
}

// URI returns the name that a hash has in XML.
func URI(hash crypto.Hash) string { return uris[hash] }

// ByURI returns the hash that has a name in XML, or zero.
func ByURI(uri string) crypto.Hash {
	for hash, known := range uris {
		if known == uri {
			return hash
		}
	}
	return 0
}
