package signing_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"io"
	"math/big"
	"os/exec"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

func wantCode(t *testing.T, what string, err error, want fault.Code) {
	t.Helper()
	if fault.CodeOf(err) != want {
		t.Errorf("%s: got %v (%s), want code %q", what, err, fault.CodeOf(err), want)
	}
}

func TestEveryAlgorithmAgreesWithOpenSSL(t *testing.T) {
	root := testpki.Root("Root")
	message := bytes.Repeat([]byte("pay 100 EUR\n"), 10_000)
	changed := append([]byte("P"), message[1:]...)
	for _, algorithm := range signing.All() {
		t.Run(string(algorithm), func(t *testing.T) {
			t.Parallel()
			id := root.Issue("Signer", algorithm)
			ours, err := id.Signer().Sign(t.Context(), iotest.HalfReader(bytes.NewReader(message)))
			if err != nil {
				t.Fatal(err)
			}
			if !testssl.Accepts(t, id, message, ours) || testssl.Accepts(t, id, changed, ours) {
				t.Error("openssl must accept the message and no other")
			}
			theirs := testssl.Sign(t, id, message)
			wantCode(t, "openssl's", algorithm.Verify(id.Cert.PublicKey, bytes.NewReader(message), theirs), "")
			wantCode(t, "changed", algorithm.Verify(id.Cert.PublicKey, bytes.NewReader(changed), theirs), fault.InvalidSignature)
			if found, _ := signing.Find(algorithm.Scheme(), algorithm.Hash()); found != algorithm {
				t.Errorf("Find gives %q", found)
			}
		})
	}
}

// Hardware signing specification §3.1: the salt is as long as the hash, unless a format states it.
func TestSaltLength(t *testing.T) {
	id := testpki.Root("Root").Issue("Signer", signing.PS256)
	digest := sha256.Sum256([]byte("message"))
	signature, err := id.Key.Sign(rand.Reader, digest[:], &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: 222})
	if err != nil {
		t.Fatal(err)
	}
	wantCode(t, "unstated", signing.PS256.Verify(id.Cert.PublicKey, strings.NewReader("message"), signature), fault.InvalidSignature)
	wantCode(t, "stated", signing.PS256.VerifySalted(id.Cert.PublicKey, strings.NewReader("message"), signature, 222), "")
}

func TestFixedWidthIsPadded(t *testing.T) {
	for curve, width := range map[elliptic.Curve]int{elliptic.P256(): 32, elliptic.P384(): 48, elliptic.P521(): 66} {
		key := &ecdsa.PublicKey{Curve: curve}
		der := []byte{0x30, 7, 2, 1, 1, 2, 2, 0, 0x80} // r = 1, s = 128
		want := make([]byte, 2*width)
		want[width-1], want[2*width-1] = 1, 0x80
		if fixed, err := signing.ToFixed(key, der); err != nil || !bytes.Equal(fixed, want) {
			t.Errorf("ToFixed = %x, %v", fixed, err)
		}
		if back, err := signing.FromFixed(key, want); err != nil || !bytes.Equal(back, der) {
			t.Errorf("FromFixed = %x, %v", back, err)
		}
		_, err := signing.FromFixed(key, want[1:])
		wantCode(t, "unpadded", err, fault.InvalidSignature)

		wide, _ := asn1.Marshal([]*big.Int{new(big.Int).Lsh(big.NewInt(1), uint(8*width)), big.NewInt(1)})
		for _, bad := range [][]byte{nil, append(der, 0), {0x30, 6, 2, 1, 0, 2, 1, 1}, {0x30, 6, 2, 1, 1, 2, 1, 0xff}, wide} {
			_, err := signing.ToFixed(key, bad)
			wantCode(t, hex.EncodeToString(bad), err, fault.InvalidSignature)
		}
	}
}

// Hardware signing specification §3.1: no list can allow "none".
func TestAllowlist(t *testing.T) {
	list := signing.Allowlist{signing.PS256, "none", "HS256"}
	wantCode(t, "listed", list.Check(signing.PS256), "")
	for _, refused := range []signing.Algorithm{signing.RS256, "none", "HS256", "ps256", ""} {
		wantCode(t, string(refused), list.Check(refused), fault.DisallowedAlgorithm)
	}
	wantCode(t, "empty list", signing.Allowlist{}.Check(signing.PS256), fault.DisallowedAlgorithm)
	wantCode(t, "verify", signing.Algorithm("none").Verify(nil, strings.NewReader(""), nil), fault.DisallowedAlgorithm)
	weak := &rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 2046), E: 65537}
	wantCode(t, "2047 bits", signing.RS256.CheckKey(weak), fault.DisallowedAlgorithm)
}

func TestNewSignerRefusesPartsThatDoNotFit(t *testing.T) {
	root := testpki.Root("Root")
	id := root.Issue("Signer", signing.ES256)
	key := signing.FromSigner(id.Key)
	_, err := signing.NewSigner(key, signing.ES256, nil)
	wantCode(t, "no certificate", err, fault.CertificateMismatch)
	_, err = signing.NewSigner(key, signing.ES256, root.Chain)
	wantCode(t, "another's certificate", err, fault.CertificateMismatch)
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.EdDSA, signing.ES384} {
		_, err = signing.NewSigner(key, algorithm, id.Chain)
		wantCode(t, string(algorithm), err, fault.CertificateMismatch)
	}
}

// swapped shows one key and signs with another, as a stale token handle can.
type swapped struct {
	signing.Key
	shown crypto.PublicKey
}

func (s swapped) Public() crypto.PublicKey { return s.shown }

func TestSignCatchesAnotherKey(t *testing.T) {
	root := testpki.Root("Root")
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.RS256, signing.ES256, signing.EdDSA} {
		id, other := root.Issue("Signer", algorithm), root.Issue("Other", algorithm)
		signer, err := signing.NewSigner(swapped{signing.FromSigner(other.Key), id.Key.Public()}, algorithm, id.Chain)
		if err != nil {
			t.Fatal(err)
		}
		_, err = signer.Sign(t.Context(), strings.NewReader("message"))
		wantCode(t, string(algorithm), err, fault.BadTokenSignature)
	}
}

// hasty signs the first bytes of a message and never reads the rest.
type hasty struct{ signing.Key }

func (h hasty) SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error) {
	return h.Key.SignStream(ctx, io.LimitReader(message, 3), opts)
}

func TestSignCatchesAPartialSignature(t *testing.T) {
	id := testpki.Root("Root").Issue("Signer", signing.ES256)
	signer, err := signing.NewSigner(hasty{signing.FromSigner(id.Key)}, signing.ES256, id.Chain)
	if err != nil {
		t.Fatal(err)
	}
	_, err = signer.Sign(t.Context(), strings.NewReader("message"))
	wantCode(t, "three bytes of seven", err, fault.BadTokenSignature)
}

func TestAFailedReadIsNeverSigned(t *testing.T) {
	for _, algorithm := range []signing.Algorithm{signing.ES256, signing.EdDSA} {
		message := io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, err := testpki.Signer(algorithm).Sign(t.Context(), message); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%s: got %v", algorithm, err)
		}
	}
}

func TestEdDSABoundsItsMemory(t *testing.T) {
	_, err := testpki.Signer(signing.EdDSA).Sign(t.Context(), bytes.NewReader(make([]byte, 64<<20+1)))
	wantCode(t, "past 64 MiB", err, fault.TooLarge)
}

func TestKeyIDAgreesWithOpenSSL(t *testing.T) {
	root := testpki.Root("Root")
	cmd := exec.Command("sh", "-c", "openssl x509 -noout -pubkey | openssl pkey -pubin -outform der | openssl dgst -sha256 -r")
	cmd.Stdin = bytes.NewReader(testpki.PEM(root.Cert))
	out, err := cmd.Output()
	if id := signing.KeyID(root.Cert); err != nil || !strings.HasPrefix(string(out), id+" ") {
		t.Errorf("KeyID = %s, openssl says %q (%v)", id, out, err)
	}
}
