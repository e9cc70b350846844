package audit

import (
	"context"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestProveEveryEntryAgainstEveryCheckpoint(t *testing.T) {
	storage, size := build(t, job, 1, 2, 5, 1, 1, 9, 3, 11), int64(33)
	for _, first := range []int64{1, 3, 8, 9, 10, 19, 22, 33} {
		for index := range size {
			data, err := Open(storage).Prover().Prove(t.Context(), index)
			must.Succeed(t, err)
			got, err := CheckProof(t.Context(), data, pinnedKeys)
			must.Succeed(t, err)
			if got.Entry.Job != job(index).Job || got.Origin != origin || index < first && got.Size != first {
				t.Fatalf("entry %d gives %+v", index, got)
			}
		}
		delete(storage.files, checkpoints.name(first))
	}
	for _, index := range []int64{-1, size, 1 << 62} {
		_, err := Open(storage).Prover().Prove(t.Context(), index)
		must.Code(t, err, fault.NotFound)
	}
}

func TestDamagedProofs(t *testing.T) {
	storage := build(t, job, 13)
	token, err := (&Notary{Timestamper: authority}).anchor(t.Context(), Open(storage), 13)
	must.Succeed(t, err)
	storage.files[anchors.name(13)] = token
	data, err := Open(storage).Prover().Prove(t.Context(), 5)
	must.Succeed(t, err)
	for pins, timed := range map[*Pins]bool{&pinnedKeys: false, {pinnedKeys.Keys, []*x509.Certificate{authorityRoot.Cert}}: true} {
		if got, err := CheckProof(t.Context(), data, *pins); err != nil || got.AnchorTime.IsZero() == timed {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	try := func(code fault.Code, edit func(*proof)) {
		t.Helper()
		var p proof
		must.Succeed(t, json.Unmarshal(data, &p))
		edit(&p)
		changed, _ := json.Marshal(p)
		_, err := CheckProof(t.Context(), changed, pinnedKeys)
		must.Code(t, err, code)
	}
	for i := range 4 {
		try(fault.InvalidSignature, func(p *proof) { p.Path[i][0] ^= 1 })
		try(fault.InvalidSignature, func(p *proof) { p.Path = p.Path[:i] })
	}
	for _, index := range []string{"4", "-1", "13"} {
		try(fault.InvalidSignature, func(p *proof) { p.Entry = strings.Replace(p.Entry, "5", index, 1) })
	}
	try(fault.InvalidSignature, func(p *proof) { p.Entry = strings.Replace(p.Entry, "succeeded", "failed", 1) })
	try(fault.InvalidSignature, func(p *proof) { p.Checkpoint = strings.Replace(p.Checkpoint, "\n13\n", "\n14\n", 1) })
	try(fault.InvalidSignature, func(p *proof) { p.Checkpoint, _, _ = strings.Cut(p.Checkpoint, "—") })
	try(fault.InvalidTimestamp, func(p *proof) { p.Anchor[len(p.Anchor)-1] ^= 1 })
	try(fault.MalformedDocument, func(p *proof) { p.Version = 0 })
	try(fault.NewerFormat, func(p *proof) { p.Version++ })
	_, err = CheckProof(t.Context(), data, Pins{})
	must.Code(t, err, fault.InvalidRequest)
	_, err = CheckProof(t.Context(), data, Pins{Keys: []crypto.PublicKey{testpki.Signer(signing.ES256).Certificate().PublicKey}})
	must.Code(t, err, fault.UnknownSigner)

	storage.files[segments.name(0)] = build(t, forged(2), 13).files[segments.name(0)]
	_, err = Open(storage).Prover().Prove(t.Context(), 5)
	wantDamage(t, err, 5, "cannot be proved")
}

func TestProveWaitsForACheckpoint(t *testing.T) {
	storage, name := build(t, job, 3), checkpoints.name(3)
	note := storage.files[name]
	delete(storage.files, name)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	prover := Open(storage).Prover()
	_, err := prover.Prove(ctx, 1)
	must.Code(t, err, fault.NotFound)

	time.AfterFunc(coverPoll/2, func() { _ = storage.Create(t.Context(), name, note) })
	_, err = prover.Prove(t.Context(), 1)
	must.Succeed(t, err)
}

// distant returns a log whose only checkpoint is its last.
func distant(t testing.TB, count, size int) *memory {
	storage := build(t, job, slices.Repeat([]int{size}, count)...)
	for n := range count {
		delete(storage.files, checkpoints.name(int64(n*size)))
	}
	return storage
}

func TestManyProofsCostFewRequests(t *testing.T) {
	storage := distant(t, 40, 50)
	prover := Open(storage).Prover()
	for index := range int64(2000) {
		_, err := prover.Prove(t.Context(), index)
		must.Succeed(t, err)
	}
	if storage.requests > 4*40 {
		t.Errorf("%d requests for 40 segments", storage.requests)
	}
}

// The files in testdata/v1 never change: every later release must accept them.
func TestFrozenSamples(t *testing.T) {
	load := func(name string) []byte {
		data, err := os.ReadFile("testdata/v1/" + name)
		must.Succeed(t, err)
		return data
	}
	keys, err := certs.Load(load("keys.pem"))
	must.Succeed(t, err)
	authorities, err := certs.Load(load("authority.pem"))
	must.Succeed(t, err)
	pins := Pins{[]crypto.PublicKey{keys[0].PublicKey, keys[1].PublicKey}, authorities}
	report, err := Open(Folder("testdata/v1")).Check(t.Context(), CheckOptions{Pins: pins})
	must.Succeed(t, err)
	if report.Entries != 5 || report.Checkpoints != 2 || report.Anchored != 5 {
		t.Errorf("got %+v", report)
	}
	got, err := CheckProof(t.Context(), load("job-1.proof"), pins)
	must.Succeed(t, err)
	if got.Entry.Source != job(1).Source || !got.AnchorTime.Equal(report.AnchorTime) {
		t.Errorf("got %+v", got)
	}
	if today := build(t, job, 3, 2).files[segments.name(3)]; string(today) != string(load(segments.name(3))) {
		t.Errorf("segments are now written otherwise, under the same version:\n%s", today)
	}
}

func BenchmarkProve(b *testing.B) {
	prover, index := Open(distant(b, 100, maxEntries)).Prover(), int64(0)
	for b.Loop() {
		_, err := prover.Prove(b.Context(), index%(100*maxEntries))
		must.Succeed(b, err)
		index++
	}
}
