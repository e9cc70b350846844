package hsm_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
)

func TestTokenThatHashesForItself(t *testing.T) {
	r := newRig(t)
	r.CombinedOnly.Store(1)
	long := bytes.Repeat([]byte("invoice "), 4000) // two whole chunks
	signEveryWay(t, r.Token, nil, long[:7], long)

	r.AWS.Store(1) // which limits a call's data
	opened, key := r.key(sessions(1))
	must.Get(signer(key, signing.ES256).Sign(t.Context(), iotest.HalfReader(bytes.NewReader(long[:20000]))))
	_, err := key.Sign(nil, make([]byte, 32), crypto.SHA256)
	must.Code(t, err, fault.DisallowedAlgorithm)
	must.Get(x509.CreateCertificateRequest(nil, &x509.CertificateRequest{}, key))

	r.KillSessions.Add(1) // before anything is read that cannot be read again
	must.Get(signer(key, signing.ES256).Sign(t.Context(), bytes.NewReader(long)))
	killer := readerFunc(func([]byte) (int, error) {
		r.KillSessions.Add(1)
		return 0, io.EOF
	})
	_, err = key.SignStream(t.Context(), io.MultiReader(bytes.NewReader(long), killer), crypto.SHA256)
	must.Code(t, err, fault.TokenUnavailable)

	for _, size := range []int{7, len(long)} {
		_, err = key.SignStream(t.Context(), io.MultiReader(bytes.NewReader(long[:size]), iotest.ErrReader(io.ErrUnexpectedEOF)), crypto.SHA256)
		if !errors.Is(err, io.ErrUnexpectedEOF) || fault.CodeOf(err) == fault.TokenUnavailable {
			t.Errorf("a source cut at %d bytes: got %v", size, err)
		}
	}
	must.Code(t, sign(t, key), "")
	wantCount(t, "sessions in use", int64(opened.Stats().InUse), 0)
}

func TestGoogleCloudHSM(t *testing.T) {
	r := newRig(t)
	edwards := r.Generate("edwards", provision.Ed25519)
	r.Google.Store(1)
	opened, key := r.key(func(c *hsm.Config) { c.PIN = nil })
	_, err := signer(must.Get(opened.Key(t.Context(), edwards)), signing.EdDSA).Sign(t.Context(), strings.NewReader("invoice"))
	must.Code(t, err, fault.DisallowedAlgorithm)

	r.Failures.Store(100) // over quota
	must.Code(t, sign(t, key), fault.TokenUnavailable)
	r.Failures.Store(0)

	// A key made after the module started is found, and the restart does not harm the first.
	uri := r.Generate("later", provision.RSA2048)
	later := must.Get(opened.Key(t.Context(), uri))
	must.Code(t, sign(t, key), "")

	r.OnlyMechanism.Store(pkcs11.CKM_SHA256_RSA_PKCS_PSS)
	fixed := must.Get(opened.Key(t.Context(), uri))
	must.Get(signer(fixed, signing.PS256).Sign(t.Context(), strings.NewReader("invoice")))
	for _, key := range []*hsm.Key{fixed, later} { // with and without notice from the token
		_, err = signer(key, signing.RS256).Sign(t.Context(), strings.NewReader("invoice"))
		must.Code(t, err, fault.DisallowedAlgorithm)
	}
	r.Provision(func(p *provision.Token) error {
		_, err := p.Request(t.Context(), uri, &x509.CertificateRequest{})
		return err
	})
}

func TestAWSCloudHSM(t *testing.T) {
	r := newRig(t)
	r.AWS.Store(1)
	r.Reassign.Store(1) // so that a handle used in another session cannot be fixed by a retry
	r.Generate("other", provision.P256)
	_, key := r.key()
	r.fill(key, 8)
	for _, throttled := range []int64{pkcs11.CKR_FUNCTION_FAILED, pkcs11.CKR_OPERATION_ACTIVE} {
		r.FailureCode.Store(throttled)
		r.Failures.Store(2)
		must.Code(t, sign(t, key), "")
		r.Failures.Store(100)
		must.Code(t, sign(t, key), fault.TokenUnavailable)
	}
}

func TestAzurePINHasAUserName(t *testing.T) {
	config := hsm.Config{Module: testtoken.SoftHSM(t), URI: "pkcs11:token=azure"}
	config.PIN = func(context.Context) (string, error) { return "cu1:pass: word", nil }
	p := must.Get(provision.Open(config))
	must.Code(t, p.Init(t.Context(), config.PIN), "")
	must.Get(p.Generate(t.Context(), provision.KeySpec{URI: seal, Type: provision.P256}))
	must.Code(t, p.Close(), "")
	opened := must.Get(hsm.Open(config))
	defer opened.Close()
	must.Code(t, logIn(t, opened), "")
}

func TestModuleThatDoesNotKnowAlwaysAuthenticate(t *testing.T) {
	r := newRig(t)
	r.NoAlwaysAttribute.Store(1)
	_, key := r.key()
	must.Code(t, sign(t, key), "")
}
