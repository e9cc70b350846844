package hsm_test

import (
	"crypto"
	"fmt"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

// BenchmarkOverhead sets a Key beside bare C_SignInit and C_Sign, with the fastest kind of key.
func BenchmarkOverhead(b *testing.B) {
	tok := testtoken.New(b)
	key := must.Get(tok.Open().Key(b.Context(), tok.Generate("seal", provision.P256)))
	digest := make([]byte, 32)
	b.Run("Key", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			must.Get(key.Sign(nil, digest, crypto.SHA256))
		}
	})
	b.Run("bare", func(b *testing.B) {
		api := pkcs11.New(tok.Module) // initialized and logged in by the key
		session := must.Get(api.OpenSession(must.Get(api.GetSlotList(true))[0], pkcs11.CKF_SERIAL_SESSION))
		must.Get(0, api.FindObjectsInit(session, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY)}))
		found, _, err := api.FindObjects(session, 1)
		must.Get(0, err)
		must.Get(0, api.FindObjectsFinal(session))
		for b.Loop() {
			must.Get(0, api.SignInit(session, []*pkcs11.Mechanism{{Mechanism: pkcs11.CKM_ECDSA}}, found[0]))
			must.Get(api.Sign(session, digest))
		}
	})
}

// BenchmarkSlowToken reports the share of sessions ÷ latency that a pool reaches.
func BenchmarkSlowToken(b *testing.B) {
	const latency = 20 * time.Millisecond
	shim, tok := testtoken.NewShim(b)
	uri := tok.Generate("seal", provision.P256)
	shim.Latency.Store(int64(latency))
	for _, size := range []int{8, 64} {
		key := must.Get(tok.Open(sessions(size)).Key(b.Context(), uri))
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			b.SetParallelism(2 * size)
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					must.Get(key.Sign(nil, make([]byte, 32), crypto.SHA256))
				}
			})
			b.ReportMetric(100*float64(b.N)*latency.Seconds()/float64(size)/b.Elapsed().Seconds(), "%-of-limit")
		})
	}
}
