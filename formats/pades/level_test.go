package pades_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func signAt(t testing.TB, input []byte, id *testpki.Identity, opts formats.Options) []byte {
	t.Helper()
	output, _, err := trySign(t, input, id.Signer(), opts)
	if err != nil {
		t.Fatal(err)
	}
	return output
}

func tryExtend(t testing.TB, input []byte, opts formats.Options) ([]byte, error) {
	t.Helper()
	var out bytes.Buffer
	receipt, err := pades.Extend(t.Context(), &out, bytes.NewReader(input), opts)
	if err == nil {
		checkReceipt(t, receipt, input, out.Bytes())
	}
	return out.Bytes(), err
}

func extend(t testing.TB, input []byte, opts formats.Options) []byte {
	t.Helper()
	output, err := tryExtend(t, input, opts)
	if err != nil {
		t.Fatal(err)
	}
	return output
}

// atLevel checks each signature's level and timestamps, and from B-LT that the file holds a
// status for every certificate that signed anything.
func atLevel(t *testing.T, file []byte, level formats.Level, documentTimestamps int) {
	t.Helper()
	env := parse(t, file, "")
	if len(env.Timestamps) != documentTimestamps {
		t.Errorf("there are %d document timestamps, want %d", len(env.Timestamps), documentTimestamps)
	}
	all := everySignature(env)
	for _, sig := range env.Signatures {
		if sig.Level != level {
			t.Errorf("%s is at %s, want %s", sig.Name, sig.Level, level)
		}
		for _, stamp := range sig.Timestamps {
			all = append(all, stamp.Signature)
		}
	}
	for _, s := range all {
		if err := s.Check(t.Context(), s.Certificate.PublicKey); err != nil {
			t.Error(err)
		}
		if level.Includes(formats.BLT) && !revocation.Mentions(env.Validation, s.Certificate) {
			t.Errorf("there is no status for %s", s.Certificate.Subject)
		}
	}
}

func TestSigningAtEachLevel(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES384)
	for _, input := range [][]byte{document(), rewritten(t, document(), "--object-streams=generate", "--encrypt", "", "owner", "128", "--use-aes=y", "--")} {
		for level, stamps := range map[formats.Level]int{formats.BT: 0, formats.BLT: 0, formats.BLTA: 1} {
			opts := rig.Options(level)
			twice := signAt(t, signAt(t, input, id, opts), id, opts)
			accepted(t, input, twice, "", 2)
			atLevel(t, twice, level, 2*stamps)

			opts.PDF.Certify = 1
			accepted(t, input, signAt(t, input, id, opts), "", 1)
		}
	}
}

// Other validators look for these shapes.
func TestWhatFollowsASignatureAtTheHighestLevel(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	id, opts := rig.Issue("Signer", signing.ES256), rig.Options(formats.BLTA)
	first := signAt(t, document(), id, opts)
	added := string(signAt(t, first, id, opts)[len(first):])
	revisions := strings.SplitAfter(strings.TrimSpace(added), "%%EOF\n")
	if len(revisions) != 3 || strings.Contains(added, "/XObject") {
		t.Fatalf("there are %d revisions, or a new appearance", len(revisions))
	}
	holds(t, revisions[1], "/Type /DSS")
	holds(t, revisions[2], "/Type /DocTimeStamp", "/AP")
}

func TestOpenSSLAcceptsADocumentTimestamp(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	file := extend(t, document(), rig.Options(formats.BT))
	r := rangeOf(t, file)
	holds(t, run(t, "openssl", "ts", "-verify", "-token_in", "-in", save(t, contentsOf(t, file)),
		"-data", save(t, slices.Concat(file[:r[1]], file[r[2]:])), "-CAfile", save(t, testpki.PEM(rig.Root.Cert))), "Verification: OK")
	atLevel(t, extend(t, document(), rig.Options(formats.BLTA)), formats.BLTA, 1)
}

// inTurn has each authority answer once, and the last from then on.
type inTurn []formats.Timestamper

func (q *inTurn) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	first := (*q)[0]
	if len(*q) > 1 {
		*q = (*q)[1:]
	}
	return first.Timestamp(ctx, hash, digest)
}

func TestTimestampsOfAnySizeFromAnyAuthority(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	ofSize := func(n int) formats.Timestamper {
		return rig.Authority(rig.IssueTSA("Authority", func(c *x509.Certificate) { c.DNSNames = []string{strings.Repeat("a.", n/2) + "example"} }))
	}
	opts := rig.Options(formats.BLTA)
	opts.Timestamper = &inTurn{ofSize(12_000), ofSize(30_000), ofSize(100), ofSize(15_000)}
	output := signAt(t, document(), rig.Issue("Signer", signing.ES256), opts)
	accepted(t, document(), output, "", 1)
	atLevel(t, output, formats.BLTA, 1)
}

func TestExtending(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	rig.SetTime(time.Now().AddDate(-3, 0, 0))
	basic := signAt(t, document(), rig.Issue("First", signing.ES256), rig.Options(formats.BB))
	basic = signAt(t, basic, rig.Issue("Second", signing.ES256), rig.Options(formats.BB))

	timed := extend(t, basic, rig.Options(formats.BT))
	atLevel(t, timed, formats.BT, 1)
	if again := extend(t, timed, rig.Options(formats.BT)); !bytes.Equal(again, timed) {
		t.Error("a file at its level was changed")
	}
	atLevel(t, extend(t, timed, rig.Options(formats.BLT)), formats.BLT, 1)
	// Two timestamps do not make an archive if the validation data comes after both.
	atLevel(t, extend(t, signAt(t, timed, rig.Issue("Third", signing.ES256), rig.Options(formats.BB)), rig.Options(formats.BLT)), formats.BLT, 2)
	archived := extend(t, basic, rig.Options(formats.BLTA))
	atLevel(t, archived, formats.BLTA, 2)

	// Years later the signers' certificates have expired and their CA no longer answers.
	rig.SetTime(time.Time{})
	rig.Replace("/ca/ocsp", testtsa.Down)
	rig.Replace("/ca/crl", testtsa.Down)
	renewed := extend(t, archived, rig.Options(formats.BLTA))
	accepted(t, basic, renewed, "", 2)
	atLevel(t, renewed, formats.BLTA, 3)
}

func TestALevelIsNeverLowered(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	fails := func(opts formats.Options, want fault.Code) {
		t.Helper()
		if _, _, err := trySign(t, document(), id.Signer(), opts); fault.CodeOf(err) != want {
			t.Errorf("signing gives %v, want %s", err, want)
		}
		if _, err := tryExtend(t, signAt(t, document(), id, formats.Options{}), opts); fault.CodeOf(err) != want {
			t.Errorf("extending gives %v, want %s", err, want)
		}
	}
	fails(formats.Options{Level: "B-X"}, fault.InvalidRequest)
	fails(formats.Options{Level: formats.BT}, fault.InvalidRequest)
	rig.Revoke(id.Cert, time.Now().Add(-time.Hour))
	fails(rig.Options(formats.BLT), fault.CertificateRevoked)
	rig.Replace("/tsa", testtsa.Down)
	client, err := tsp.NewClient(tsp.Config{URL: rig.URL + "/tsa", Roots: save(t, testpki.PEM(rig.Root.Cert))})
	if err != nil {
		t.Fatal(err)
	}
	fails(formats.Options{Level: formats.BT, Timestamper: client}, fault.TSAUnavailable)
}

func TestABrokenSignatureIsNotExtended(t *testing.T) {
	t.Parallel()
	broken := replace(t, sign(t, document(), formats.PDFOptions{}), "Pay 100", "Pay 900")
	if output, err := tryExtend(t, broken, testtsa.New(t).Options(formats.BT)); fault.CodeOf(err) != fault.InvalidSignature || len(output) > 0 {
		t.Errorf("got %v after %d bytes", err, len(output))
	}
}

// The timestamp lies outside the byte range, so the signature itself still holds.
func TestABrokenSignatureTimestampIsNotExtended(t *testing.T) {
	t.Parallel()
	rig := testtsa.New(t)
	signed := signAt(t, document(), rig.Issue("Signer", signing.ES256), rig.Options(formats.BT))
	// The timestamp's own signature comes last.
	end := len(ber.NewReader(contentsOf(t, signed)).Any().Raw)
	digit := &signed[rangeOf(t, signed)[1]+2*end]
	if *digit == '0' {
		*digit = '1'
	} else {
		*digit = '0'
	}
	if output, err := tryExtend(t, signed, rig.Options(formats.BLTA)); fault.CodeOf(err) != fault.InvalidTimestamp || len(output) > 0 {
		t.Errorf("got %v after %d bytes", err, len(output))
	}
}
