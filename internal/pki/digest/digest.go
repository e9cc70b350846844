// Package digest reads the digests that people paste into settings and flags.
package digest

import (
	"crypto"
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// Parse takes a SHA-1 or SHA-2 digest as tools print it: hex in either case, with or without
// colons or "sha256:", or base64. It tells the hash by the length, and returns zero for other text.
func Parse(text string) (crypto.Hash, []byte) {
	text = strings.Join(strings.Fields(text), "")
	sum, err := hex.DecodeString(strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(text), "sha256:"), ":", ""))
	if err != nil {
		sum, err = base64.StdEncoding.DecodeString(text)
	}
	for _, hash := range []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		if err == nil && len(sum) == hash.Size() {
			return hash, sum
		}
	}
	return 0, nil
}

// SHA256 is [Parse] for that hash alone. It returns lower-case hex, as key ids and the log have it.
func SHA256(text string) (string, bool) {
	if hash, sum := Parse(text); hash == crypto.SHA256 {
		return hex.EncodeToString(sum), true
	}
	return "", false
}
