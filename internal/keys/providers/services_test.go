package providers_test

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestEachServiceSignsWithEachOfItsAlgorithms(t *testing.T) {
	identities := map[signing.Algorithm]*testpki.Identity{}
	rsa := root.Issue("RSA", signing.PS256)
	for _, algorithm := range signing.All() {
		if algorithm.CheckKey(rsa.Key.Public()) == nil {
			identities[algorithm] = &testpki.Identity{Algorithm: algorithm, Key: rsa.Key, Cert: rsa.Cert, Chain: rsa.Chain}
		} else {
			identities[algorithm] = root.Issue("Curve", algorithm)
		}
	}
	lacks := map[string][]signing.Algorithm{
		"azurekms": {signing.EdDSA}, "csc v1": {signing.EdDSA}, "csc v2": {signing.EdDSA},
		"gcpkms": {signing.PS384, signing.RS384, signing.ES512},
	}
	for name, start := range fakes {
		t.Run(name, func(t *testing.T) {
			fake := use(t, start(t.TempDir()))
			settings := fake.Token()
			settings.Rate = 1000
			provider := open(t, settings, nil)
			for algorithm, id := range identities {
				key, err := provider.Key(t.Context(), fake.Add(string(algorithm), id), "")
				if slices.Contains(lacks[name], algorithm) {
					must.Code(t, err, fault.DisallowedAlgorithm)
					continue
				}
				must.Succeed(t, err)
				if err := sign(t.Context(), key, id, "a document"); err != nil {
					t.Errorf("%s: %v", algorithm, err)
				}
			}
			_, err := provider.Key(t.Context(), strings.Replace(fake.Add("here", rsa), "here", "absent", 1), "")
			must.Code(t, err, fault.KeyNotFound)
		})
	}
}

func TestAKeyStaysPinnedWhenItIsRotated(t *testing.T) {
	for _, name := range []string{"azurekms", "gcpkms"} {
		t.Run(name, func(t *testing.T) {
			fake := use(t, fakes[name](t.TempDir()))
			old, next := root.Issue("Old", signing.ES256), root.Issue("Next", signing.ES256)
			uri := fake.Add("seal", old)
			provider := open(t, fake.Token(), nil)
			key := find(t, provider, uri)
			if key.Info().Protection != keys.Hardware {
				t.Errorf("the key is reported as %+v", key.Info())
			}

			fake.Add("seal", next)
			must.Succeed(t, sign(t.Context(), key, old, "after the rotation"))
			afterOutage, err := provider.Key(t.Context(), uri, key.Info().Version)
			must.Succeed(t, err)
			must.Succeed(t, sign(t.Context(), afterOutage, old, "after an outage"))
			must.Succeed(t, sign(t.Context(), find(t, provider, uri), next, "after a reload"))
		})
	}
}

func TestAnOutageHidesSecretsAndEnds(t *testing.T) {
	for name, start := range fakes {
		t.Run(name, func(t *testing.T) {
			fake := use(t, start(t.TempDir()))
			id := root.Issue("Seal", signing.ES256)
			uri := fake.Add("seal", id)
			settings := fake.Token()
			settings.Rate = 1000
			provider := open(t, settings, nil)
			key := find(t, provider, uri)

			fake.Control().FailWith(http.StatusServiceUnavailable)
			failsWith(t, signMany(t.Context(), id, 20, key), fault.TokenUnavailable, "***", fake.Control().Secrets()...)

			fake.Control().FailWith(0)
			eventually(t, "a signature", func() bool {
				key, err := provider.Key(t.Context(), uri, key.Info().Version)
				return err == nil && sign(t.Context(), key, id, "after the outage") == nil
			})
		})
	}
}

func TestWorkersShareTheRate(t *testing.T) {
	const rate, n = 40, 40
	fake := use(t, testkms.NewGoogle(t.TempDir()))
	id := root.Issue("Seal", signing.ES256)
	uri, settings, q := fake.Add("seal", id), fake.Token(), openQueue(t)
	settings.Rate = rate
	workers := []keys.PrivateKey{find(t, open(t, settings, q), uri), find(t, open(t, settings, q), uri), find(t, open(t, settings, q), uri)}

	began := time.Now()
	must.Succeed(t, signMany(t.Context(), id, n, workers...))
	if took, least := time.Since(began), (n-1)*time.Second/rate; took < least {
		t.Errorf("%d signatures took %s, and the rate allows no less than %s", n, took, least)
	}
}

func TestALongRetryAfterRequeuesTheJobsOfAllWorkers(t *testing.T) {
	fake := use(t, testkms.NewAzure(t.TempDir()))
	id := root.Issue("Seal", signing.ES256)
	uri, q := fake.Add("seal", id), openQueue(t)
	first, second := find(t, open(t, fake.Token(), q), uri), find(t, open(t, fake.Token(), q), uri)
	fake.SetQuota(0, 0, "120")

	for _, key := range []keys.PrivateKey{first, second, first} {
		err := sign(t.Context(), key, id, "a document")
		if _, throttled := errors.AsType[keys.Throttled](err); !throttled || !keys.Waits(err) {
			t.Errorf("got %v, want an error for which the job waits and the key stays in service", err)
		}
	}
	if n := fake.Calls("throttled"); n != 1 {
		t.Errorf("the service was called %d times", n)
	}
}

func TestGoogleIsAskedAgainForADamagedSignature(t *testing.T) {
	fake := use(t, testkms.NewGoogle(t.TempDir()))
	id := root.Issue("Seal", signing.ES256)
	key := find(t, open(t, fake.Token(), nil), fake.Add("seal", id))
	fake.Damage(2)
	must.Succeed(t, sign(t.Context(), key, id, "a document"))
	fake.Damage(3)
	failsWith(t, sign(t.Context(), key, id, "a document"), fault.BadTokenSignature, "checksums")
}

func TestEd25519SendsNoLargeMessage(t *testing.T) {
	fake := use(t, testkms.NewGoogle(t.TempDir()))
	id := root.Issue("Seal", signing.EdDSA)
	key := find(t, open(t, fake.Token(), nil), fake.Add("seal", id))
	must.Code(t, sign(t.Context(), key, id, strings.Repeat("x", 4097)), fault.TooLarge)
	if fake.Calls("sign") != 0 {
		t.Error("the message was sent")
	}
}

func TestARefusedCloudLoginNamesItsCodeAndNoSecret(t *testing.T) {
	fake := use(t, testkms.NewAzure(t.TempDir()))
	t.Setenv("AZURE_CLIENT_SECRET", "a wrong secret")
	_, err := open(t, fake.Token(), nil).Key(t.Context(), fake.Add("seal", root.Issue("Seal", signing.ES256)), "")
	failsWith(t, err, fault.TokenUnavailable, "AADSTS7000215", "a wrong secret")
}
