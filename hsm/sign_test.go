package hsm_test

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
)

// signer wraps a key in the check that every signature of a worker passes.
func signer(key *hsm.Key, algorithm signing.Algorithm) *signing.Signer {
	return must.Get(signing.NewSigner(key, algorithm, []*x509.Certificate{{PublicKey: key.Public()}}))
}

// sign makes an ES256 signature and checks it.
func sign(t *testing.T, key *hsm.Key) error {
	_, err := signer(key, signing.ES256).Sign(t.Context(), strings.NewReader("invoice"))
	return err
}

// signEveryWay has OpenSSL verify each algorithm's signature over a message.
func signEveryWay(t *testing.T, tok *testtoken.Token, messages ...[]byte) {
	opened, dir := tok.Open(), t.TempDir()
	for kind, algorithms := range map[provision.KeyType][]signing.Algorithm{
		provision.RSA2048: {signing.PS256, signing.PS384, signing.PS512, signing.RS256, signing.RS384, signing.RS512},
		provision.P256:    {signing.ES256}, provision.P384: {signing.ES384}, provision.P521: {signing.ES512}, provision.Ed25519: {signing.EdDSA},
	} {
		key := must.Get(opened.Key(t.Context(), tok.Generate(string(kind), kind)))
		public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must.Get(x509.MarshalPKIXPublicKey(key.Public()))})
		for _, algorithm := range algorithms {
			for _, message := range messages {
				signature, err := signer(key, algorithm).Sign(t.Context(), bytes.NewReader(message))
				if err != nil {
					t.Fatalf("%s, %d bytes: %v", algorithm, len(message), err)
				}
				if len(message) == 0 {
					continue // pkeyutl reads no empty file
				}
				for name, data := range map[string][]byte{"key": public, "sig": signature, "in": message} {
					must.Code(t, os.WriteFile(filepath.Join(dir, name), data, 0o600), "")
				}
				cmd := exec.Command("openssl", "pkeyutl", "-verify", "-pubin", "-inkey", "key", "-sigfile", "sig", "-rawin", "-in", "in")
				if algorithm != signing.EdDSA {
					cmd.Args = append(cmd.Args, "-digest", "sha"+string(algorithm[2:]))
				}
				if algorithm.Scheme() == signing.PSS {
					cmd.Args = append(cmd.Args, "-pkeyopt", "rsa_padding_mode:pss", "-pkeyopt", "rsa_pss_saltlen:digest")
				}
				cmd.Dir = dir
				if out, err := cmd.CombinedOutput(); err != nil {
					t.Errorf("%s, %d bytes: %s", algorithm, len(message), out)
				}
			}
		}
	}
}

func TestOpenSSLAcceptsEveryAlgorithm(t *testing.T) {
	signEveryWay(t, testtoken.New(t), nil, []byte("invoice"))
}

func TestSignADigest(t *testing.T) {
	tok := testtoken.New(t)
	key := must.Get(tok.Open().Key(t.Context(), tok.Generate("seal", provision.RSA2048)))
	digest := sha256.Sum256([]byte("invoice"))
	signature := must.Get(key.Sign(nil, digest[:], crypto.SHA256))
	must.Code(t, signing.RS256.Verify(key.Public(), strings.NewReader("invoice"), signature), "")
	_, err := key.Sign(nil, digest[:20], crypto.SHA256)
	must.Code(t, err, fault.InvalidRequest)
	_, err = key.Sign(nil, digest[:20], crypto.SHA1)
	must.Code(t, err, fault.DisallowedAlgorithm)
}

func TestLookUpByURI(t *testing.T) {
	tok, other := testtoken.New(t), testtoken.New(t)
	id := testpki.Root("Root").Issue("Seal", signing.ES256)
	uri := tok.Import("seal", id)
	tok.Generate("second", provision.P256)
	opened := tok.Open()

	chain := must.Get(opened.Certificates(t.Context(), uri))
	if len(chain) != 2 || !slices.ContainsFunc(chain, id.Cert.Equal) {
		t.Errorf("got %d certificates, want the leaf and its root", len(chain))
	}
	must.Get(signing.NewSigner(must.Get(opened.Key(t.Context(), uri+";type=private")), signing.ES256, id.Chain))

	for uri, cause := range map[string]string{
		"pkcs11:object=none": "no private key", "pkcs11:object=seal;id=%01": "no private key",
		tok.URI: "2 private keys", other.URI + ";object=seal": "another token",
	} {
		if _, err := opened.Key(t.Context(), uri); fault.CodeOf(err) != fault.KeyNotFound || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", uri, err)
		}
	}
	_, err := opened.Certificates(t.Context(), "pkcs11:object=second")
	must.Code(t, err, fault.KeyNotFound)
	_, err = opened.Key(t.Context(), uri+"?pin-value=1234")
	must.Code(t, err, fault.InvalidConfig)
	_, err = tok.Open(func(c *hsm.Config) { c.URI = "pkcs11:model=SoftHSM v2" }).Key(t.Context(), uri)
	must.Code(t, err, fault.InvalidConfig)
	_, err = other.Open(func(c *hsm.Config) { c.PIN = nil }).Key(t.Context(), "pkcs11:object=seal")
	must.Code(t, err, fault.InvalidConfig)
}

func TestModuleIsCheckedBeforeItIsLoaded(t *testing.T) {
	tok := testtoken.New(t)
	text := filepath.Join(t.TempDir(), "text.so")
	must.Code(t, os.WriteFile(text, []byte("not a library"), 0o600), "")
	for _, c := range []struct {
		module, pin string
		want        fault.Code
	}{
		{text + ".missing", "", fault.ModuleUnusable},
		{"", "", fault.ModuleUnusable},
		{text, "", fault.ModuleUnusable},
		{text, strings.Repeat("0", 64), fault.ModulePinMismatch}, // so loading was not tried
		{tok.Module, strings.Repeat("0", 64), fault.ModulePinMismatch},
	} {
		_, err := hsm.Open(hsm.Config{Module: c.module, SHA256: c.pin})
		must.Code(t, err, c.want)
	}
	pinned := tok.Open(func(c *hsm.Config) { c.SHA256 = fmt.Sprintf("%X", sha256.Sum256(must.Get(os.ReadFile(c.Module)))) })
	must.Code(t, sign(t, must.Get(pinned.Key(t.Context(), tok.Generate("seal", provision.P256)))), "")
}
