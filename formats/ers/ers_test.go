package ers_test

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
)

func object(i int) string { return fmt.Sprintf("object %d\n", i) }

func digest(hash crypto.Hash, i int) []byte { return certs.Sum(hash, []byte(object(i))) }

// counted is a timestamper that counts its tokens.
type counted struct {
	formats.Timestamper
	tokens int
}

func (c *counted) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	c.tokens++
	return c.Timestamper.Timestamp(ctx, hash, digest)
}

// seal returns the records of n items, which must cost one timestamp.
func seal(t testing.TB, hash crypto.Hash, opts formats.Options, n int, item func(i int) ers.Item) (records [][]byte) {
	t.Helper()
	tsa := &counted{Timestamper: opts.Timestamper}
	opts.Timestamper = tsa
	batch := must.Get(ers.NewBatch(hash, opts))
	for i := range n {
		if err := batch.Add(t.Context(), item(i)); err != nil {
			t.Fatal(err)
		}
	}
	if err := batch.Seal(t.Context()); err != nil || tsa.tokens != min(n, 1) {
		t.Fatalf("%d timestamps, %v", tsa.tokens, err)
	}
	for i := range n {
		records = append(records, must.Get(batch.Record(item(i))))
	}
	return records
}

func first(i int) ers.Item { return ers.Item{Digest: digest(crypto.SHA256, i)} }

func check(ctx context.Context, record []byte, payload string) (*formats.Envelope, error) {
	env, err := ers.Parse(ctx, bytes.NewReader(record), formats.ParseOptions{Payload: strings.NewReader(payload)})
	if err != nil {
		return nil, err
	}
	for _, stamp := range env.Timestamps {
		err = stamp.Err
		if err == nil {
			err = stamp.Check(ctx, stamp.Certificate.PublicKey)
		}
		if err != nil {
			break
		}
	}
	return env, err
}

func TestEverySmallTree(t *testing.T) {
	opts := testtsa.New(t).Options("")
	for n := range 19 {
		for i, record := range seal(t, crypto.SHA256, opts, n, func(i int) ers.Item { return first(i % 17) }) {
			if _, err := check(t.Context(), record, object(i%17)); err != nil {
				t.Fatalf("object %d of %d: %v", i, n, err)
			}
			if _, err := check(t.Context(), record, "another"); fault.CodeOf(err) != fault.InvalidTimestamp {
				t.Fatalf("object %d of %d, changed: %v", i, n, err)
			}
		}
	}
}

// values returns the hash values and the token of timestamp n in a record's first chain.
func values(record []byte, n int) (tree [][]byte, token []byte) {
	fields := ber.NewReader(record).Enter(ber.Sequence)
	fields.Any()
	fields.Any()
	chain := fields.Enter(ber.Sequence).Enter(ber.Sequence)
	for range n {
		chain.Any()
	}
	stamp := chain.Enter(ber.Sequence)
	stamp.Any()
	for list := range stamp.Optional(ber.Context + 2).All {
		for value := range list.All {
			tree = append(tree, value.Body)
		}
	}
	return tree, stamp.Any().Raw
}

func TestOpenSSLAcceptsTheRoot(t *testing.T) {
	rig := testtsa.New(t)
	_, token := values(seal(t, crypto.SHA256, rig.Options(""), 2, first)[0], 0)
	low, high := digest(crypto.SHA256, 0), digest(crypto.SHA256, 1)
	if bytes.Compare(low, high) > 0 {
		low, high = high, low
	}
	testssl.Run(t, testssl.Files{"leaves": append(low, high...), "token": token, "root": testpki.PEM(rig.Root.Cert)},
		"ts -verify -data leaves -token_in -in token -CAfile root")
}

func TestEachValueOfAPathCounts(t *testing.T) {
	rig := testtsa.New(t)
	record := seal(t, crypto.SHA256, rig.Options(""), 8, first)[5]
	tree, _ := values(record, 0)
	if len(tree) != 4 {
		t.Fatalf("a path of %d values", len(tree))
	}
	for _, value := range tree {
		value[0] ^= 1
		_, err := check(t.Context(), record, object(5))
		_, renewErr := ers.Extend(t.Context(), io.Discard, bytes.NewReader(record), rig.Options(""))
		if fault.CodeOf(err) != fault.InvalidTimestamp || fault.CodeOf(renewErr) != fault.MalformedDocument {
			t.Errorf("a changed value gave %v, and on renewal %v", err, renewErr)
		}
		value[0] ^= 1
	}
}

// history archives five objects, renews their timestamps, moves them to SHA-512 and renews them
// again, ten months apart and each time with a new authority that lasts a year.
func history(t testing.TB, rig *testtsa.Rig) (records [][]byte) {
	renew := func(i int) ers.Item { return ers.Item{Record: must.Get(ers.Read(records[i]))} }
	rehash := func(i int) ers.Item {
		return ers.Item{Record: must.Get(ers.Read(records[i])), Former: digest(crypto.SHA256, i), Digest: digest(crypto.SHA512, i)}
	}
	for step, item := range []func(int) ers.Item{first, renew, rehash, renew} {
		rig.SetTime(time.Now().AddDate(0, 10*(step-3), 0))
		opts := rig.Options("")
		opts.Timestamper = rig.Authority(rig.IssueTSA(fmt.Sprint("TSA ", step)))
		records = seal(t, []crypto.Hash{crypto.SHA256, crypto.SHA512}[step/2], opts, 5, item)
	}
	return records
}

// requireContinuity checks that each authority was valid and in good standing at the next timestamp.
func requireContinuity(t *testing.T, env *formats.Envelope) {
	t.Helper()
	for i, next := range env.Timestamps[1:] {
		cert := env.Timestamps[i].Certificate
		err := revocation.Check(cert, certs.Issuer(cert, env.Validation.Certificates), env.Validation, next.ClaimedTime)
		if err != nil || !certs.ValidAt(cert, next.ClaimedTime) || !next.Archival {
			t.Errorf("timestamp %d: %v", i, err)
		}
	}
}

func TestRenewals(t *testing.T) {
	for i, der := range history(t, testtsa.New(t)) {
		env, err := check(t.Context(), der, object(i))
		if err != nil || len(env.Timestamps) != 4 {
			t.Fatalf("object %d: %v", i, err)
		}
		requireContinuity(t, env)
		record := must.Get(ers.Read(der))
		if record.Hash() != crypto.SHA512 || !record.Covers(digest(crypto.SHA512, i)) || record.Covers(digest(crypto.SHA512, 9)) ||
			!record.Time().Equal(env.Timestamps[0].ClaimedTime) || !record.Expires().Equal(env.Timestamps[3].Certificate.NotAfter) {
			t.Errorf("object %d: %v from %v to %v", i, record.Hash(), record.Time(), record.Expires())
		}
		// Validation data is signed by no token of its own, so only the renewals protect it.
		for _, response := range env.Validation.OCSP {
			changed := bytes.Clone(der)
			changed[bytes.Index(der, response)+len(response)-1] ^= 1
			if _, err := check(t.Context(), changed, object(i)); fault.CodeOf(err) != fault.InvalidTimestamp {
				t.Errorf("a changed earlier timestamp gave %v", err)
			}
		}
	}
}

func TestRenewalCoversTheWholeChain(t *testing.T) {
	opts := testtsa.New(t).Options("")
	records := seal(t, crypto.SHA256, opts, 3, first)
	for range 3 {
		records = seal(t, crypto.SHA256, opts, 3, func(i int) ers.Item { return ers.Item{Record: must.Get(ers.Read(records[i]))} })
		records[2] = seal(t, crypto.SHA256, opts, 3, first)[2] // so that the tree has two leaves
	}
	if _, err := check(t.Context(), records[0], object(0)); err != nil {
		t.Fatal(err)
	}
	tree, _ := values(records[0], 3)
	for i := range 3 {
		if _, token := values(records[0], i); !slices.ContainsFunc(tree[:3], func(v []byte) bool { return bytes.Equal(v, certs.Sum(crypto.SHA256, token)) }) {
			t.Errorf("timestamp %d is not in the last one's first list", i)
		}
	}
}

func TestRenewalMustBeLater(t *testing.T) {
	rig := testtsa.New(t)
	record := seal(t, crypto.SHA256, rig.Options(""), 1, first)[0]
	for offset, want := range map[time.Duration]fault.Code{time.Hour: "", -time.Hour: fault.InvalidTimestamp} {
		rig.SetTime(time.Now().Add(offset))
		var out bytes.Buffer
		_, err := ers.Extend(t.Context(), &out, bytes.NewReader(record), rig.Options(""))
		if fault.CodeOf(err) != want {
			t.Fatalf("renewing %v later gave %v", offset, err)
		}
		if env, err := check(t.Context(), out.Bytes(), object(0)); want == "" && (err != nil || len(env.Timestamps) != 2) {
			t.Errorf("the renewed record gave %v", err)
		}
	}
}

func TestRefusals(t *testing.T) {
	rig := testtsa.New(t)
	der := seal(t, crypto.SHA256, rig.Options(""), 1, first)[0]
	record, late := must.Get(ers.Read(der)), rig.Options("")
	late.Time = time.Now().AddDate(30, 0, 0)
	add := func(hash crypto.Hash, opts formats.Options, item ers.Item) error {
		return must.Get(ers.NewBatch(hash, opts)).Add(t.Context(), item)
	}
	read := func(der []byte) error {
		_, err := ers.Read(der)
		return err
	}
	_, weak := ers.NewBatch(crypto.SHA1, late)
	sealed := must.Get(ers.NewBatch(crypto.SHA256, rig.Options("")))
	if sealed.Add(t.Context(), first(0)) != nil || sealed.Seal(t.Context()) != nil {
		t.Fatal("the batch was not sealed")
	}
	_, stranger := sealed.Record(first(1))
	for want, errs := range map[fault.Code][]error{
		fault.DisallowedAlgorithm: {weak},
		fault.SourceChanged:       {stranger},
		fault.InvalidRequest:      {add(crypto.SHA512, late, first(0)), add(crypto.SHA512, late, ers.Item{Record: record}), sealed.Add(t.Context(), first(1))},
		fault.InvalidTimestamp:    {add(crypto.SHA512, late, ers.Item{Record: record, Former: digest(crypto.SHA256, 1), Digest: digest(crypto.SHA512, 1)})},
		fault.CertificateExpired:  {add(crypto.SHA256, late, ers.Item{Record: record})},
		fault.EmptyDocument:       {read(nil)},
		fault.MalformedDocument:   {read(der[:len(der)-1]), read([]byte("<xml/>")), read(ber.Seq(ber.Int(1), ber.Seq(), ber.Seq()))},
		fault.NewerFormat:         {read(bytes.Replace(der, ber.Int(1), ber.Int(2), 1))},
	} {
		for i, err := range errs {
			if fault.CodeOf(err) != want {
				t.Errorf("case %d: got %v, want %s", i, err, want)
			}
		}
	}
}

func TestFrozenSample(t *testing.T) {
	env, err := check(t.Context(), must.Get(os.ReadFile("testdata/v1.ers")), object(2))
	if err != nil {
		t.Fatal(err)
	}
	if len(env.Timestamps) != 4 || env.Timestamps[0].ClaimedTime.Year() != 2024 {
		t.Errorf("got %+v", env.Timestamps)
	}
	requireContinuity(t, env)
}

func FuzzParse(f *testing.F) {
	rig := testtsa.New(f)
	f.Add(seal(f, crypto.SHA256, rig.Options(""), 5, first)[2])
	f.Add(history(f, rig)[2])
	opts := formats.Options{Timestamper: rig.Authority(rig.TSA)}
	f.Fuzz(func(t *testing.T, der []byte) {
		if _, err := check(t.Context(), der, "never archived"); err == nil || fault.CodeOf(err) == fault.Internal {
			t.Fatalf("got %v", err)
		}
		var out bytes.Buffer
		if _, err := ers.Extend(t.Context(), &out, bytes.NewReader(der), opts); err == nil {
			must.Get(ers.Read(out.Bytes()))
		}
	})
}

func BenchmarkHundredThousand(b *testing.B) {
	const n = 100_000
	opts := testtsa.New(b).Options("")
	for b.Loop() {
		batch := must.Get(ers.NewBatch(crypto.SHA256, opts))
		for i := range n {
			if err := batch.Add(b.Context(), first(i)); err != nil {
				b.Fatal(err)
			}
		}
		if err := batch.Seal(b.Context()); err != nil {
			b.Fatal(err)
		}
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		size := 0
		for i := range n {
			size += len(must.Get(batch.Record(first(i))))
		}
		b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "live-MiB")
		b.ReportMetric(float64(size)/n, "B/record")
	}
}
