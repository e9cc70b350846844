package cades_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"errors"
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
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

const invoice = "<invoice>\r\n\x00\xff</invoice>\n"

func sign(t testing.TB, how formats.SignFunc, content []byte, signer *signing.Signer, opts formats.Options) []byte {
	t.Helper()
	var out bytes.Buffer
	receipt, err := how(t.Context(), &out, bytes.NewReader(content), signer, opts)
	if err != nil {
		t.Fatal(err)
	}
	if receipt.InputSHA256 != sha256.Sum256(content) || receipt.OutputSHA256 != sha256.Sum256(out.Bytes()) {
		t.Error("the receipt has a wrong digest")
	}
	return out.Bytes()
}

// check parses a file and does the cryptographic check of all its signatures and timestamps.
func check(ctx context.Context, file []byte, payload formats.Source) (*formats.Envelope, error) {
	env, err := cades.Parse(ctx, bytes.NewReader(file), formats.ParseOptions{Payload: payload})
	if err != nil {
		return nil, err
	}
	all := slices.Clone(env.Signatures)
	for _, sig := range env.Signatures {
		for _, stamp := range slices.Concat(sig.Timestamps, sig.OtherTimestamps) {
			all = append(all, stamp.Signature)
		}
	}
	for _, sig := range all {
		err = sig.Err
		if err == nil {
			err = sig.Check(ctx, sig.Certificate.PublicKey)
		}
		if err != nil {
			break
		}
	}
	return env, err
}

// requireLongTerm checks that each signer's and authority's chain has a good status in the file.
func requireLongTerm(t *testing.T, env *formats.Envelope) {
	t.Helper()
	for _, sig := range env.Signatures {
		stamp := sig.Timestamps[0]
		for _, owner := range []formats.Signature{sig, stamp.Signature} {
			chain := certs.Chain(owner.Certificate, env.Validation.Certificates)
			if !certs.SelfIssued(chain[len(chain)-1]) {
				t.Errorf("the chain of %s has no root", chain[0].Subject)
			}
			for i, issuer := range chain[1:] {
				if err := revocation.Check(chain[i], issuer, env.Validation, stamp.ClaimedTime); err != nil {
					t.Error(err)
				}
			}
		}
	}
}

func TestOpenSSLAcceptsEachLevel(t *testing.T) {
	rig := testtsa.New(t)
	for level, algorithm := range map[formats.Level]signing.Algorithm{
		formats.BB: signing.PS256, formats.BT: signing.ES512, formats.BLT: signing.RS384, formats.BLTA: signing.ES384,
	} {
		signer := rig.Issue("Signer", algorithm).Signer()
		for _, content := range [][]byte{{}, []byte(invoice), bytes.Repeat([]byte(invoice), 50_000)} {
			files := testssl.Files{"doc": content, "root": testpki.PEM(rig.Root.Cert)}
			files["p7s"] = sign(t, cades.Sign, content, signer, rig.Options(level))
			files["p7m"] = sign(t, cades.SignAttached, content, signer, rig.Options(level))
			const verify = "cms -verify -cades -binary -inform DER -CAfile root -purpose any "
			testssl.Run(t, files, verify+"-in p7s -content doc")
			if got := testssl.Run(t, files, verify+"-in p7m"); !bytes.Equal(got, content) {
				t.Errorf("%s: the enclosed content differs", level)
			}
			for _, name := range []string{"p7s", "p7m"} {
				env, err := check(t.Context(), files[name], bytes.NewReader(content))
				if err != nil || env.Signatures[0].Level != level || env.Signatures[0].ClaimedTime.IsZero() {
					t.Fatalf("%s at %s: %+v, %v", name, level, env, err)
				}
				if level == formats.BLT {
					requireLongTerm(t, env)
				}
				if _, err := check(t.Context(), files[name], strings.NewReader("another")); fault.CodeOf(err) != fault.InvalidSignature {
					t.Errorf("%s with another payload gave %v", name, err)
				}
			}
		}
	}
}

func TestExtendsOpenSSLSignatures(t *testing.T) {
	rig := testtsa.New(t)
	content := bytes.Repeat([]byte(invoice), 500)
	files := testssl.Files{
		"doc": content, "root": testpki.PEM(rig.Root.Cert),
		"a": testssl.KeyAndChain(t, rig.Issue("A", signing.RS256)), "b": testssl.KeyAndChain(t, rig.Issue("B", signing.ES256)),
	}
	for _, options := range []string{"-outform DER", "-outform DER -stream -nodetach", "-outform PEM -nodetach -noattr"} {
		file := testssl.Run(t, files, "cms -sign -binary -in doc -signer a -signer b "+options)
		for _, level := range []formats.Level{formats.BT, formats.BLT, formats.BLT} {
			var out bytes.Buffer
			if _, err := cades.Extend(t.Context(), &out, bytes.NewReader(file), rig.Options(level)); err != nil {
				t.Fatal(err)
			}
			file = out.Bytes()
			env, err := check(t.Context(), file, bytes.NewReader(content))
			if err != nil || len(env.Signatures) != 2 {
				t.Fatalf("%s: %v", options, err)
			}
			for _, sig := range env.Signatures {
				if sig.Level != level || len(sig.Timestamps) != 1 {
					t.Errorf("%s: %s with %d timestamps, want %s", options, sig.Level, len(sig.Timestamps), level)
				}
			}
			if level == formats.BLT {
				requireLongTerm(t, env)
			}
		}
		files["out"] = file
		testssl.Run(t, files, "cms -verify -binary -inform DER -CAfile root -purpose any -in out -content doc")
	}
}

func TestRefusals(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	signed := sign(t, cades.SignAttached, []byte(invoice), id.Signer(), formats.Options{})
	rig.Revoke(id.Cert, time.Now().Add(-time.Minute))
	for want, opts := range map[fault.Code][]formats.Options{
		fault.InvalidRequest:     {rig.Options("LT"), {Level: formats.BT}, {Level: formats.BLT, Timestamper: rig.Authority(rig.TSA)}},
		fault.CertificateRevoked: {rig.Options(formats.BLT)},
	} {
		for _, opts := range opts {
			var out bytes.Buffer
			_, signErr := cades.SignAttached(t.Context(), &out, strings.NewReader(invoice), id.Signer(), opts)
			_, extendErr := cades.Extend(t.Context(), &out, bytes.NewReader(signed), opts)
			if fault.CodeOf(signErr) != want || fault.CodeOf(extendErr) != want || out.Len() > 0 {
				t.Errorf("%s: got %v and %v, want %s", opts.Level, signErr, extendErr, want)
			}
		}
	}
	changed := bytes.Replace(signed, []byte("invoice"), []byte("receipt"), 1)
	if _, err := cades.Extend(t.Context(), io.Discard, bytes.NewReader(changed), rig.Options(formats.BT)); fault.CodeOf(err) != fault.InvalidSignature {
		t.Errorf("extending a broken signature gave %v", err)
	}
}

func TestFilesAsTheyArrive(t *testing.T) {
	signer := testpki.Signer(signing.EdDSA)
	file := sign(t, cades.SignAttached, []byte(invoice), signer, formats.Options{})
	armoured := string(pem.EncodeToMemory(&pem.Block{Type: "PKCS7", Bytes: file}))
	start := "\x30\x80" + string(ber.OID("1.2.840.113549.1.7.2")) + "\xa0\x80\x30\x80\x02\x01\x01"
	for name, c := range map[string]struct {
		file string
		want fault.Code
	}{
		"PEM from Windows": {"\ufeff" + strings.ReplaceAll(armoured, "\n", "\r\n"), ""},
		"base64":           {base64.StdEncoding.EncodeToString(file), ""},
		"padded":           {string(file) + "\x00\x00\r\n", ""},
		"empty":            {"", fault.EmptyDocument},
		"blank":            {" \n", fault.MalformedDocument},
		"text":             {"Dear customer,", fault.MalformedDocument},
		"with an appendix": {string(file) + "PK", fault.MalformedDocument},
		"encrypted":        {string(ber.Seq(ber.OID("1.2.840.113549.1.7.3"))), fault.UnsupportedDocument},
		"deep":             {start + strings.Repeat("\x31\x80", 1e6), fault.TooLarge},
		"deep content":     {start + "\x31\x00\x30\x80\x06\x01\x01\xa0\x80" + strings.Repeat("\x24\x80", 1e6), fault.TooLarge},
		"no payload":       {string(sign(t, cades.Sign, nil, signer, formats.Options{})), fault.SourceNotFound},
	} {
		if _, err := check(t.Context(), []byte(c.file), nil); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
	for n := 1; n < len(file); n++ {
		if _, err := check(t.Context(), file[:n], nil); fault.CodeOf(err) != fault.MalformedDocument {
			t.Fatalf("cut to %d bytes: %v", n, err)
		}
	}
}

// metered is a source that counts what is read, and fails past a limit.
type metered struct {
	*bytes.Reader
	left int
}

func (m *metered) ReadAt(p []byte, offset int64) (int, error) {
	m.left -= len(p)
	if m.left < 0 {
		return 0, fault.New(fault.StoreUnavailable, "the store is down")
	}
	return m.Reader.ReadAt(p, offset)
}

func TestParseSkipsTheContent(t *testing.T) {
	file := sign(t, cades.SignAttached, make([]byte, 4<<20), testpki.Signer(signing.ES256), formats.Options{})
	env, err := cades.Parse(t.Context(), &metered{bytes.NewReader(file), 200 << 10}, formats.ParseOptions{})
	if err != nil {
		t.Fatal(err)
	}
	_, parseErr := cades.Parse(t.Context(), &metered{bytes.NewReader(file), 0}, formats.ParseOptions{})
	sig := env.Signatures[0]
	for _, err := range []error{parseErr, sig.Check(t.Context(), sig.Certificate.PublicKey)} {
		if fault.CodeOf(err) != fault.StoreUnavailable {
			t.Errorf("a failing source gave %v", err)
		}
	}
}

func TestFrozenSample(t *testing.T) {
	file, err := os.ReadFile("testdata/long-term.p7m")
	env, checkErr := check(t.Context(), file, strings.NewReader("an invoice\n"))
	if err := errors.Join(err, checkErr); err != nil {
		t.Fatal(err)
	}
	if sig := env.Signatures[0]; sig.Level != formats.BLT || sig.Timestamps[0].ClaimedTime.Format(time.RFC3339) != "2020-03-04T05:06:07Z" {
		t.Errorf("got %+v", sig)
	}
	requireLongTerm(t, env)
}

func FuzzParse(f *testing.F) {
	rig := testtsa.New(f)
	id := rig.Issue("Signer", signing.ES256)
	archived := sign(f, cades.SignAttached, []byte(invoice), id.Signer(), rig.Options(formats.BLTA))
	f.Add(archived)
	f.Add(streamed(f, archived, id))
	f.Add(withArchiveV2(f, rig, streamed(f, []byte(invoice), id), nil, true))
	f.Fuzz(func(t *testing.T, file []byte) {
		env, err := check(t.Context(), file, nil)
		if fault.CodeOf(err) == fault.Internal {
			t.Fatalf("an error without a code: %v", err)
		}
		if err != nil || len(env.Signatures) == 0 || env.Signatures[len(env.Signatures)-1].Enclosed {
			return
		}
		var out bytes.Buffer
		_, err = cades.Extend(t.Context(), &out, bytes.NewReader(file), formats.Options{})
		if _, again := check(t.Context(), out.Bytes(), nil); err != nil || again != nil {
			t.Fatalf("an intact file was not written back intact: %v, %v", err, again)
		}
	})
}

func BenchmarkSignAttached(b *testing.B) {
	signer, content := testpki.Signer(signing.ES256), make([]byte, 64<<20)
	b.SetBytes(int64(len(content)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := cades.SignAttached(b.Context(), io.Discard, bytes.NewReader(content), signer, formats.Options{}); err != nil {
			b.Fatal(err)
		}
	}
}
