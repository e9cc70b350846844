package cms_test

import (
	"crypto"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func TestCollectOverADocumentsLife(t *testing.T) {
	rig := testtsa.New(t)
	rig.SetTime(time.Now().AddDate(-3, 0, 0))
	signer, brief := rig.Issue("Signer", signing.ES256).Signer(), rig.IssueTSA("Brief TSA")
	sd := sign(t, signer, time.Time{})
	bare := len(sd.Bytes())
	if err := sd.AddTimestamps(t.Context(), rig.Authority(brief)); err != nil {
		t.Fatal(err)
	}
	env := &formats.Envelope{Signatures: sd.Signatures(nil)}
	sig := &env.Signatures[0]
	stamp := func() []byte {
		return must.Get(rig.Authority(rig.TSA).Timestamp(t.Context(), crypto.SHA256, certs.Sum(crypto.SHA256)))
	}
	if grown := len(sd.Bytes()) - bare - len(stamp()); grown > cms.TimestampOverhead {
		t.Errorf("a timestamp added %d bytes to its token's", grown)
	}

	collector := rig.Collector()
	env.Validation = must.Get(cms.Collect(t.Context(), collector, env))
	if len(env.Validation.OCSP) != 3 || sig.Level != formats.BT || cms.LevelOf(sig, env.Validation) != formats.BLT {
		t.Fatalf("%d responses for the signer, its CA and the authority; level %s", len(env.Validation.OCSP), sig.Level)
	}
	if again := must.Get(cms.Collect(t.Context(), collector, env)); len(again.Certificates)+len(again.OCSP) > 0 {
		t.Errorf("nothing was lacking, yet got %+v", again)
	}
	if other := (formats.Signature{Certificate: rig.Issue("Other", signing.ES256).Cert, Timestamps: sig.Timestamps}); cms.LevelOf(&other, env.Validation) != formats.BT {
		t.Error("another signer's data raised the level")
	}

	rig.SetTime(rig.Now().Add(time.Minute))
	archive := cms.Timestamp(stamp(), nil)
	archive.Archival = true
	rig.SetTime(time.Time{})
	if _, err := cms.Collect(t.Context(), rig.Collector(), env); fault.CodeOf(err) != fault.RevocationUnknown {
		t.Errorf("an authority that expired with no archive timestamp gave %v", err)
	}

	sig.Timestamps = append(sig.Timestamps, archive)
	rig.Replace("/ca/ocsp", testtsa.Down)
	rig.Replace("/ca/crl", testtsa.Down)
	if renewal, err := cms.Collect(t.Context(), rig.Collector(), env); err != nil || len(renewal.OCSP) != 1 || cms.LevelOf(sig, env.Validation) != formats.BLTA {
		t.Errorf("renewal needs the archive timestamp's status alone; got %d responses, %v", len(renewal.OCSP), err)
	}
}
