package cades_test

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func extend(t testing.TB, file []byte, opts formats.Options) []byte {
	t.Helper()
	var out bytes.Buffer
	if _, err := cades.Extend(t.Context(), &out, bytes.NewReader(file), opts); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

// streamed has OpenSSL sign in BER, with the content in chunks.
func streamed(t testing.TB, content []byte, id *testpki.Identity) []byte {
	files := testssl.Files{"doc": content, "id": testssl.KeyAndChain(t, id)}
	return testssl.Run(t, files, "cms -sign -binary -in doc -signer id -outform DER -stream -nodetach")
}

func children(raw []byte) (all [][]byte) {
	for child := range ber.NewReader(raw).Any().All {
		all = append(all, child.Raw)
	}
	return all
}

// parts is a CMS file with one signer, taken apart without the package under test.
type parts struct {
	kind     []byte
	fields   [][]byte // of the SignedData, before the signers
	signer   [][]byte // from version to signature
	unsigned [][]byte
}

func takeApart(file []byte) parts {
	info := children(file)
	fields := children(children(info[1])[0])
	p := parts{kind: info[0], fields: fields[:len(fields)-1], signer: children(children(fields[len(fields)-1])[0])}
	if last := p.signer[len(p.signer)-1]; last[0] == ber.Context+1 {
		p.signer, p.unsigned = p.signer[:len(p.signer)-1], children(last)
	}
	return p
}

func (p parts) bytes() []byte {
	signer := ber.Seq(slices.Concat(p.signer...), ber.Encode(ber.Context+1, p.unsigned...))
	return ber.Seq(p.kind, ber.Encode(ber.Context, ber.Seq(slices.Concat(p.fields...), ber.Encode(ber.Set, signer))))
}

func attribute(oid string, value []byte) []byte {
	return ber.Seq(ber.OID(oid), ber.Encode(ber.Set, value))
}

func stamp(t testing.TB, rig *testtsa.Rig, data ...[]byte) []byte {
	digest := sha256.Sum256(slices.Concat(data...))
	return must.Get(rig.Authority(rig.TSA).Timestamp(t.Context(), crypto.SHA256, digest[:]))
}

// withArchiveV2 follows RFC 5126 §6.4.1, with or without the unsigned attributes' tag and length.
func withArchiveV2(t testing.TB, rig *testtsa.Rig, file, detached []byte, tagged bool) []byte {
	p := takeApart(file)
	value := ber.NewReader(p.signer[len(p.signer)-1]).Any().Body
	p.unsigned = append(p.unsigned, attribute("1.2.840.113549.1.9.16.2.14", stamp(t, rig, value)))
	unsigned := slices.Concat(p.unsigned...)
	if tagged {
		unsigned = ber.Encode(ber.Context+1, unsigned)
	}
	token := stamp(t, rig, p.fields[2], detached, slices.Concat(p.fields[3:]...), slices.Concat(p.signer...), unsigned)
	p.unsigned = append(p.unsigned, attribute("1.2.840.113549.1.9.16.2.48", token))
	return p.bytes()
}

func TestRenewalOutlivesTheAuthority(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256)
	opts := rig.Options(formats.BLTA)
	opts.Timestamper = rig.Authority(rig.IssueTSA("For a year"))
	once := sign(t, cades.SignAttached, []byte(invoice), signer.Signer(), opts)
	renewed := extend(t, extend(t, once, rig.Options(formats.BLTA)), rig.Options(formats.BLTA))

	v := trust.Verifier{Policy: trust.Pin(signer.Cert).WithTimestampAuthorities(rig.Root.Cert)}
	later := trust.Request{At: time.Now().AddDate(3, 0, 0)}
	if report := must.Get(v.Verify(t.Context(), cades.Parse, bytes.NewReader(once), formats.ParseOptions{}, later)); report.Code != fault.CertificateExpired {
		t.Errorf("without renewal: %+v", report)
	}
	report := must.Get(v.Verify(t.Context(), cades.Parse, bytes.NewReader(renewed), formats.ParseOptions{}, later))
	sig := report.Signatures[0]
	if report.Verdict != trust.Accepted || sig.Level != formats.BLTA || len(sig.Timestamps) != 4 || len(sig.Unchecked) > 0 {
		t.Fatalf("after renewal: %+v", report)
	}
	for i, s := range sig.Timestamps {
		if !s.Trusted || s.Archival != (i > 0) {
			t.Errorf("timestamp %d: %+v", i, s)
		}
	}
}

func TestArchiveTimestampCoversEveryPart(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256).Signer()
	file := sign(t, cades.Sign, []byte(invoice), signer, rig.Options(formats.BLTA))
	payload := strings.NewReader(invoice)
	for field, tag := range map[int]byte{3: ber.Context, 4: ber.Context + 1} {
		members := children(takeApart(file).fields[field])
		for i, member := range members {
			p := takeApart(file)
			p.fields[field] = ber.Encode(tag, slices.Delete(slices.Clone(members), i, i+1)...)
			// A certificate that a timestamp holds too is still in the file.
			if _, err := check(t.Context(), p.bytes(), payload); err == nil && !bytes.Contains(p.bytes(), member) {
				t.Errorf("member %d of field %d can be removed", i, field)
			}
		}
	}
	p := takeApart(file)
	p.unsigned = slices.DeleteFunc(p.unsigned, func(a []byte) bool { return bytes.Equal(children(a)[0], ber.OID("1.2.840.113549.1.9.16.2.14")) })
	if _, err := check(t.Context(), p.bytes(), payload); fault.CodeOf(err) != fault.InvalidTimestamp {
		t.Errorf("without its signature timestamp: %v", err)
	}
	if _, err := cades.Extend(t.Context(), io.Discard, bytes.NewReader(p.bytes()), rig.Options(formats.BLT)); fault.CodeOf(err) != fault.InvalidTimestamp {
		t.Errorf("extending that gave %v", err)
	}

	// The timestamps of another signature over the same document.
	p = takeApart(sign(t, cades.Sign, []byte(invoice), signer, rig.Options(formats.BLT)))
	p.fields, p.unsigned = takeApart(file).fields, takeApart(file).unsigned
	for i, s := range must.Get(cades.Parse(t.Context(), bytes.NewReader(p.bytes()), formats.ParseOptions{Payload: payload})).Signatures[0].Timestamps {
		if err := s.CheckImprint(t.Context()); fault.CodeOf(err) != fault.InvalidTimestamp {
			t.Errorf("copied timestamp %d: %v", i, err)
		}
	}

	if _, err := cades.Extend(t.Context(), io.Discard, bytes.NewReader(file), rig.Options(formats.BLTA)); fault.CodeOf(err) != fault.SourceNotFound {
		t.Errorf("renewing without the document gave %v", err)
	}
}

func TestArchiveTimestampsOfVersion2(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.RS256)
	content := bytes.Repeat([]byte(invoice), 500)
	for name, file := range map[string][]byte{
		"BER":      withArchiveV2(t, rig, streamed(t, content, id), nil, true),
		"untagged": withArchiveV2(t, rig, sign(t, cades.SignAttached, content, id.Signer(), formats.Options{}), nil, false),
		"detached": withArchiveV2(t, rig, sign(t, cades.Sign, content, id.Signer(), formats.Options{}), content, true),
	} {
		opts := rig.Options(formats.BLTA)
		opts.Payload = bytes.NewReader(content)
		env, err := check(t.Context(), extend(t, extend(t, file, opts), opts), opts.Payload)
		if err != nil || env.Signatures[0].Level != formats.BLTA || len(env.Signatures[0].Timestamps) != 4 {
			t.Fatalf("%s, renewed twice: %v", name, err)
		}
		requireLongTerm(t, env)

		p := takeApart(file)
		p.unsigned = append(p.unsigned, attribute("1.2.3", ber.Int(1)))
		if _, err := check(t.Context(), p.bytes(), opts.Payload); fault.CodeOf(err) != fault.InvalidTimestamp {
			t.Errorf("%s with another attribute: %v", name, err)
		}
	}
	file := withArchiveV2(t, rig, streamed(t, content, id), nil, true)
	if _, err := cades.Join(t.Context(), io.Discard, bytes.NewReader(file), id.Signer(), formats.Options{}); fault.CodeOf(err) != fault.NotPermitted {
		t.Errorf("a second signer got %v", err)
	}
}

// Neither the times nor the stored order then tell which archive timestamp covers the other.
func TestRenewalOfArchiveTimestampsFromOneSecond(t *testing.T) {
	rig := testtsa.New(t)
	rig.SetTime(time.Now())
	file := withArchiveV2(t, rig, streamed(t, []byte(invoice), rig.Issue("Signer", signing.ES256)), nil, true)
	opts := rig.Options(formats.BLTA)
	opts.Timestamper = rig.Authority(rig.IssueTSA("Another"))
	p := takeApart(extend(t, file, opts))
	p.unsigned[1], p.unsigned[2] = p.unsigned[2], p.unsigned[1]
	if _, err := check(t.Context(), extend(t, p.bytes(), rig.Options(formats.BLTA)), nil); err != nil {
		t.Error(err)
	}
}

func TestOtherTimestampsAndAttributes(t *testing.T) {
	rig := testtsa.New(t)
	p := takeApart(sign(t, cades.SignAttached, []byte(invoice), rig.Issue("Signer", signing.ES256).Signer(), rig.Options(formats.BT)))
	value := ber.NewReader(p.signer[len(p.signer)-1]).Any().Body
	body := func(attribute []byte) []byte { return slices.Concat(children(attribute)...) }
	references := attribute("1.2.840.113549.1.9.16.2.21", ber.Seq())
	p.unsigned = append(p.unsigned, references, attribute("1.2.3", ber.Int(1)),
		attribute("1.2.840.113549.1.9.16.2.25", stamp(t, rig, value, body(p.unsigned[0]), body(references))),
		attribute("1.2.840.113549.1.9.16.2.26", stamp(t, rig, body(references))))
	env, err := check(t.Context(), p.bytes(), nil)
	want := []string{"the references to certificates and revocation data", "the unsigned attribute 1.2.3"}
	if err != nil || len(env.Signatures[0].OtherTimestamps) != 2 || !slices.Equal(env.Signatures[0].Unchecked, want) {
		t.Fatalf("got %+v, %v", env, err)
	}
	p.unsigned[1] = attribute("1.2.840.113549.1.9.16.2.21", ber.Seq(ber.Int(1)))
	for i, s := range must.Get(cades.Parse(t.Context(), bytes.NewReader(p.bytes()), formats.ParseOptions{})).Signatures[0].OtherTimestamps {
		if err := s.CheckImprint(t.Context()); fault.CodeOf(err) != fault.InvalidTimestamp {
			t.Errorf("timestamp %d over changed references: %v", i, err)
		}
	}
}

func TestABERTimestampIsArchivedAsDER(t *testing.T) {
	rig := testtsa.New(t)
	p := takeApart(sign(t, cades.SignAttached, []byte(invoice), rig.Issue("Signer", signing.ES256).Signer(), rig.Options(formats.BT)))
	token := children(children(p.unsigned[0])[1])[0]
	p.unsigned[0] = attribute("1.2.840.113549.1.9.16.2.14", slices.Concat([]byte{0x30, 0x80}, slices.Concat(children(token)...), []byte{0, 0}))
	archived := extend(t, p.bytes(), rig.Options(formats.BLTA))
	if _, err := check(t.Context(), archived, nil); err != nil || !bytes.Contains(archived, token) {
		t.Errorf("got %v", err)
	}
}

func TestATimestampInAnOctetStringIsChecked(t *testing.T) {
	rig := testtsa.New(t)
	p := takeApart(sign(t, cades.SignAttached, []byte(invoice), rig.Issue("Signer", signing.ES256).Signer(), formats.Options{}))
	for covered, want := range map[string]fault.Code{string(ber.NewReader(p.signer[len(p.signer)-1]).Any().Body): "", "other": fault.InvalidTimestamp} {
		p.unsigned = [][]byte{attribute("1.2.840.113549.1.9.16.2.14", ber.Octets(stamp(t, rig, []byte(covered))))}
		if _, err := check(t.Context(), p.bytes(), nil); fault.CodeOf(err) != want {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The sample has two signers, was renewed once, and is then wrapped in a third signature.
func TestFrozenArchivedSample(t *testing.T) {
	env, err := check(t.Context(), must.Get(os.ReadFile("testdata/archived.p7m")), strings.NewReader("an invoice\n"))
	if err != nil || len(env.Signatures) != 3 {
		t.Fatalf("got %+v, %v", env, err)
	}
	for i, want := range []int{3, 3, 0} {
		if sig := env.Signatures[i]; len(sig.Timestamps) != want || (sig.Level == formats.BLTA) != (want > 0) {
			t.Errorf("signature %d is %s with %d timestamps", i, sig.Level, len(sig.Timestamps))
		}
	}
}
