package provision

import (
	"crypto/ecdsa"
	"encoding/pem"
	"os/exec"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

func FuzzParsePrivateKey(f *testing.F) {
	block, _ := pem.Decode(must.Get(exec.Command("openssl", "genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:brainpoolP256r1").Output()))
	must.Get(parsePrivateKey(block.Bytes))
	f.Add(block.Bytes)
	f.Fuzz(func(t *testing.T, der []byte) {
		parsed, err := parsePrivateKey(der)
		if key, ok := parsed.(*ecdsa.PrivateKey); err == nil && ok && isBrainpool(key.Curve) {
			if _, _, err := keyTemplates(key); err != nil {
				t.Errorf("a key that was read cannot be stored: %v", err)
			}
		}
	})
}
