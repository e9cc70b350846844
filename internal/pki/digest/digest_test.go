package digest

import (
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
)

func TestEverySpellingGivesOneDigest(t *testing.T) {
	sum := sha256.Sum256([]byte("a"))
	plain := fmt.Sprintf("%x", sum)
	for _, text := range []string{
		plain, " SHA256:" + strings.ToUpper(plain) + "\n", fmt.Sprintf("% x", sum),
		strings.ReplaceAll(fmt.Sprintf("% X", sum), " ", ":"), base64.StdEncoding.EncodeToString(sum[:]),
	} {
		if got, ok := SHA256(text); !ok || got != plain {
			t.Errorf("%q gives %q", text, got)
		}
	}
	for _, text := range []string{"", plain[1:], plain[2:], plain + "00", plain[:40], "z" + plain[1:]} {
		if got, ok := SHA256(text); ok {
			t.Errorf("%q gives %q", text, got)
		}
	}
	if hash, _ := Parse(plain[:40]); hash != crypto.SHA1 {
		t.Errorf("twenty bytes give %v", hash)
	}
}
