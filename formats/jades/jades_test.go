package jades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	gojose "github.com/go-jose/go-jose/v4"
	"golang.org/x/text/encoding/unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

const invoice = "{\"total\": 1.50}\r\n\x00\xff"

type fields = map[string]any

func b64(text string) string { return jose.EncodeSegment([]byte(text)) }

func text(value any) string { return string(must.Get(json.Marshal(value))) }

func signed(t testing.TB, how formats.SignFunc, content string, signer *signing.Signer, opts formats.Options) string {
	t.Helper()
	var out bytes.Buffer
	receipt, err := how(t.Context(), &out, strings.NewReader(content), signer, opts)
	if err != nil {
		t.Fatal(err)
	}
	if receipt.InputSHA256 != sha256.Sum256([]byte(content)) || receipt.OutputSHA256 != sha256.Sum256(out.Bytes()) {
		t.Error("the receipt has a wrong digest")
	}
	return out.String()
}

// check parses a file and does the cryptographic check of all its signatures and timestamps.
func check(ctx context.Context, file string, payload formats.Source) (*formats.Envelope, error) {
	env, err := Parse(ctx, strings.NewReader(file), formats.ParseOptions{Payload: payload})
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
		if sig.Err != nil {
			return env, sig.Err
		}
		if sig.Certificate == nil {
			return env, fault.New(fault.UnknownSigner, "no certificate")
		}
		if err := sig.Check(ctx, sig.Certificate.PublicKey); err != nil {
			return env, err
		}
	}
	return env, nil
}

// craft signs a payload, as it is given, under a JAdES header with these changes. Nil removes a parameter.
func craft(t testing.TB, id *testpki.Identity, changes fields, payload string) (protected, value string) {
	signer := id.Signer()
	header := fields{"alg": signer.Algorithm(), "sigT": "2021-01-25T10:22:13Z", "x5t#S256": jose.Thumbprint(id.Cert), "x5c": certs.Raw(signer.Chain())}
	maps.Copy(header, changes)
	maps.DeleteFunc(header, func(_ string, value any) bool { return value == nil })
	protected = b64(text(header))
	return protected, must.Get(jose.Sign(t.Context(), signer, protected, strings.NewReader(payload)))
}

// stamps returns a tstContainer over data.
func stamps(t testing.TB, rig *testtsa.Rig, data string) fields {
	digest := sha256.Sum256([]byte(data))
	return fields{"tstTokens": []fields{{"val": must.Get(rig.Authority(rig.TSA).Timestamp(t.Context(), crypto.SHA256, digest[:]))}}}
}

func TestGoJOSEAcceptsEachLevel(t *testing.T) {
	rig := testtsa.New(t)
	at := time.Now().UTC().Truncate(time.Second)
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.RS384, signing.ES512, signing.EdDSA} {
		id := rig.Issue("Signer", algorithm)
		for _, level := range []formats.Level{formats.BB, formats.BT} {
			opts := rig.Options(level)
			opts.Time = at
			attached, detached := signed(t, SignAttached, invoice, id.Signer(), opts), signed(t, Sign, invoice, id.Signer(), opts)
			for _, file := range []string{attached, detached} {
				env, err := check(t.Context(), file, strings.NewReader(invoice))
				if err != nil || env.Signatures[0].Level != level || !env.Signatures[0].ClaimedTime.Equal(at) || len(env.Signatures[0].Unchecked) > 0 {
					t.Fatalf("%s at %s: %+v, %v", algorithm, level, env, err)
				}
				if _, err := check(t.Context(), file, strings.NewReader("another")); fault.CodeOf(err) != fault.InvalidSignature {
					t.Errorf("another payload gave %v", err)
				}
			}
			if _, err := check(t.Context(), detached, nil); fault.CodeOf(err) != fault.SourceNotFound {
				t.Errorf("no payload gave %v", err)
			}
			theirs := must.Get(gojose.ParseSignedJSON(attached, []gojose.SignatureAlgorithm{gojose.SignatureAlgorithm(algorithm)}))
			if payload, err := theirs.Verify(id.Cert.PublicKey); err != nil || string(payload) != invoice {
				t.Errorf("go-jose, %s at %s: %v", algorithm, level, err)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256).Signer()
	file := signed(t, SignAttached, invoice, signer, formats.Options{})
	for _, opts := range []formats.Options{rig.Options(formats.BLT), {Level: formats.BT}} {
		var out bytes.Buffer
		_, signErr := Sign(t.Context(), &out, strings.NewReader(invoice), signer, opts)
		_, extendErr := Extend(t.Context(), &out, strings.NewReader(file), opts)
		if fault.CodeOf(signErr) != fault.InvalidRequest || fault.CodeOf(extendErr) != fault.InvalidRequest || out.Len() > 0 {
			t.Errorf("%s: got %v and %v", opts.Level, signErr, extendErr)
		}
	}
	if _, err := SignAttached(t.Context(), io.Discard, strings.NewReader(""), signer, formats.Options{}); fault.CodeOf(err) != fault.EmptyDocument {
		t.Errorf("an empty document gave %v", err)
	}
	changed := strings.Replace(file, b64(invoice), b64("another"), 1)
	if _, err := Extend(t.Context(), io.Discard, strings.NewReader(changed), rig.Options(formats.BT)); fault.CodeOf(err) != fault.InvalidSignature {
		t.Errorf("extending a broken signature gave %v", err)
	}
}

func TestEachFormIsReadAndExtended(t *testing.T) {
	rig := testtsa.New(t)
	payload := b64(invoice)
	protected, value := craft(t, rig.Issue("A", signing.ES256), nil, payload)
	other, otherValue := craft(t, rig.Issue("B", signing.EdDSA), nil, payload)
	inClear := fields{"etsiU": []any{fields{"xVals": []any{}}}}
	indented := must.Get(json.MarshalIndent(fields{"payload": payload, "protected": protected, "signature": value, "header": inClear}, "", "\t"))
	for name, file := range map[string]string{
		"indented, in UTF-16": must.Get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(string(indented), "\n", "\r\n"))),
		"compact":             "\ufeff" + protected + "." + payload + "." + value + "\r\n",
		"flattened":           text(fields{"payload": payload, "protected": protected, "signature": value}),
		"general": text(fields{"payload": payload, "signatures": []fields{
			{"protected": protected, "signature": value}, {"protected": other, "signature": otherValue, "header": inClear},
		}}),
	} {
		if !must.Get(Recognize(strings.NewReader(file))) {
			t.Errorf("%s is not recognized", name)
		}
		count := len(must.Get(check(t.Context(), file, nil)).Signatures)
		for range 2 {
			var out strings.Builder
			must.Get(Extend(t.Context(), &out, strings.NewReader(file), rig.Options(formats.BT)))
			file = out.String()
		}
		env, err := check(t.Context(), file, strings.NewReader(invoice))
		if err != nil || len(env.Signatures) != count {
			t.Fatalf("%s: %v", name, err)
		}
		for _, sig := range env.Signatures {
			if sig.Level != formats.BT || len(sig.Timestamps) != 1 || sig.ClaimedTime.Year() != 2021 {
				t.Errorf("%s: got %+v", name, sig)
			}
		}
	}
	plain, value := craft(t, rig.Issue("A", signing.ES256), fields{"sigT": nil}, "")
	for _, file := range []string{plain + ".." + value, `{"payload":"a","signatures":[{"sig":"b"}]}`, "else", "{", ""} {
		if must.Get(Recognize(strings.NewReader(file))) {
			t.Errorf("%.40q is taken for JAdES", file)
		}
	}
}

func TestHeaders(t *testing.T) {
	root := testpki.Root("Root")
	id := root.Issue("Signer", signing.ES256)
	digest := func(hash crypto.Hash, data []byte) string { return jose.EncodeSegment(certs.Sum(hash, data)) }
	hashed := func(hash string, digests ...string) fields {
		return fields{"crit": []string{"sigD"}, "sigD": fields{"mId": byURIHash, "pars": digests, "hashM": hash, "hashV": digests}}
	}
	encoded, ours := b64(invoice), digest(crypto.SHA384, []byte(b64(invoice)))
	for name, c := range map[string]struct {
		changes fields
		signed  string
		want    fault.Code
	}{
		"b64 true, not critical":   {fields{"b64": true}, encoded, ""},
		"b64 false":                {fields{"b64": false, "crit": []string{"b64", "sigT"}}, invoice, ""},
		"b64 false, not critical":  {fields{"b64": false}, invoice, fault.MalformedDocument},
		"unknown and critical":     {fields{"x": 1, "crit": []string{"x"}}, encoded, fault.UnsupportedDocument},
		"no algorithm":             {fields{"alg": "none"}, encoded, fault.DisallowedAlgorithm},
		"another certificate":      {fields{"x5t#S256": digest(crypto.SHA256, nil)}, encoded, fault.InvalidSignature},
		"chain in reverse":         {fields{"x5c": [][]byte{root.Cert.Raw, id.Cert.Raw}}, encoded, ""},
		"digest by SHA-512":        {fields{"x5t#o": fields{"digAlg": "S512", "digVal": digest(crypto.SHA512, id.Cert.Raw)}}, encoded, ""},
		"digests that disagree":    {fields{"sigX5ts": []fields{{"digAlg": "S256", "digVal": jose.Thumbprint(root.Cert)}}}, encoded, fault.InvalidSignature},
		"no certificate":           {fields{"x5c": nil}, encoded, fault.UnknownSigner},
		"object by URI":            {fields{"sigD": fields{"mId": byURI, "pars": []string{"a"}}}, encoded, ""},
		"objects by URI":           {fields{"sigD": fields{"mId": byURI, "pars": []string{"a", "b"}}}, encoded, fault.UnsupportedDocument},
		"HTTP headers":             {fields{"sigD": fields{"mId": "http://uri.etsi.org/19182/HttpHeaders"}}, encoded, fault.UnsupportedDocument},
		"object by digest":         {hashed("S384", ours), "", ""},
		"one of two objects":       {hashed("S384", "AAAA", ours), "", ""},
		"another object by digest": {hashed("S384", digest(crypto.SHA384, nil)), "", fault.InvalidSignature},
		"object by SHA-1":          {hashed("S1", digest(crypto.SHA1, []byte(encoded))), "", fault.DisallowedAlgorithm},
	} {
		protected, value := craft(t, id, c.changes, c.signed)
		if _, err := check(t.Context(), protected+".."+value, strings.NewReader(invoice)); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}

	// A payload that is slipped into a signature over digests.
	protected, value := craft(t, id, hashed("S384", ours), "")
	if _, err := check(t.Context(), protected+"."+b64("forged")+"."+value, nil); fault.CodeOf(err) != fault.InvalidSignature {
		t.Errorf("got %v", err)
	}
	// The verifier may supply the certificate that the header names, and no other.
	protected, value = craft(t, id, fields{"x5c": nil}, encoded)
	for _, given := range []*testpki.Identity{id, root} {
		env := must.Get(Parse(t.Context(), strings.NewReader(protected+".."+value), formats.ParseOptions{Certificate: given.Cert}))
		if (env.Signatures[0].Certificate != nil) != (given == id) {
			t.Errorf("with %s: %+v", given.Cert.Subject, env.Signatures[0])
		}
	}
}

// archived returns a signature with every kind of timestamp and a countersignature.
func archived(t testing.TB) (file fields, components []string) {
	rig := testtsa.New(t)
	id, payload := rig.Issue("Signer", signing.ES256), b64(invoice)
	protected, value := craft(t, id, fields{"adoTst": stamps(t, rig, payload)}, payload)
	counter, counterValue := craft(t, id, nil, value)
	add := func(name string, content any) string {
		components = append(components, b64(text(fields{name: content})))
		return components[len(components)-1]
	}
	signatureTime := add("sigTst", stamps(t, rig, value))
	references := add("xRefs", []any{})
	add("sigRTst", stamps(t, rig, value+"."+signatureTime+references))
	add("rfsTst", stamps(t, rig, references))
	add("cSig", counter+".."+counterValue)
	add("rVals", fields{"crlVals": []fields{{"val": base64.StdEncoding.EncodeToString(rig.CRL(rig.CA))}}})
	add("arcTst", stamps(t, rig, strings.Join([]string{payload, protected, value, strings.Join(components, "")}, ".")))
	return fields{"payload": payload, "protected": protected, "signature": value, "header": fields{"etsiU": components}}, components
}

func TestUnsignedComponents(t *testing.T) {
	file, components := archived(t)
	file["note"] = "unsigned"
	env, err := check(t.Context(), text(file), nil)
	if err != nil {
		t.Fatal(err)
	}
	sig := env.Signatures[0]
	unchecked := []string{`the unsigned member "note"`, "the references to certificates and revocation data"}
	if sig.Level != formats.BLTA || len(sig.Timestamps) != 2 || len(sig.OtherTimestamps) != 3 || !env.Signatures[1].Countersigns || !slices.Equal(sig.Unchecked, unchecked) {
		t.Errorf("got %+v", env.Signatures)
	}
	for i := range len(components) - 1 {
		file["header"] = fields{"etsiU": slices.Delete(slices.Clone(components), i, i+1)}
		if _, err := check(t.Context(), text(file), nil); fault.CodeOf(err) != fault.InvalidTimestamp {
			t.Errorf("without component %d: %v", i, err)
		}
	}

	// A countersignature of another signature, with or without that one's value as its payload.
	id := testpki.Root("Root").Issue("Signer", signing.ES256)
	protected, value := craft(t, id, nil, b64("other"))
	for _, payload := range []string{"", b64("other")} {
		file["header"] = fields{"etsiU": []any{fields{"cSig": fields{"protected": protected, "payload": payload, "signature": value}}}}
		if _, err := check(t.Context(), text(file), nil); fault.CodeOf(err) != fault.InvalidSignature {
			t.Errorf("a copied countersignature: %v", err)
		}
	}
}

func TestArchiveTimestampOverClearComponents(t *testing.T) {
	rig := testtsa.New(t)
	payload := b64(invoice)
	protected, value := craft(t, rig.Issue("Signer", signing.ES256), nil, payload)
	start := strings.Join([]string{payload, protected, value, ""}, ".")
	for covered, want := range map[string]fault.Code{`{"xVals":[]}`: "", `[]`: fault.UnsupportedDocument} {
		header := fields{"etsiU": []fields{{"xVals": []any{}}, {"arcTst": stamps(t, rig, start+covered)}}}
		file := must.Get(json.MarshalIndent(fields{"payload": payload, "protected": protected, "signature": value, "header": header}, "", " "))
		if _, err := check(t.Context(), string(file), nil); fault.CodeOf(err) != want {
			t.Errorf("over %s: got %v, want %q", covered, err, want)
		}
	}
}

func TestDamagedFiles(t *testing.T) {
	file := signed(t, SignAttached, invoice, testpki.Signer(signing.ES256), formats.Options{})
	with := func(member string) string { return "{" + member + "," + file[1:] }
	for name, c := range map[string]struct {
		file string
		want fault.Code
	}{
		"empty":              {" \n", fault.EmptyDocument},
		"text":               {"Dear customer,", fault.MalformedDocument},
		"two payloads":       {with(`"payload":"AAAA"`), fault.MalformedDocument},
		"an unprotected alg": {with(`"header":{"alg":"none"}`), fault.MalformedDocument},
		"an unprotected b64": {with(`"header":{"b64":false}`), fault.MalformedDocument},
		"etsiU of text":      {with(`"header":{"etsiU":["AAAA"]}`), fault.MalformedDocument},
		"a timestamp":        {with(`"header":{"etsiU":[{"sigTst":{"tstTokens":[{"val":"AAAA"}]}}]}`), fault.InvalidTimestamp},
		"many timestamps":    {with(`"header":{"etsiU":[{"sigTst":{"tstTokens":[` + strings.Repeat("{},", 300) + `{}]}}]}`), fault.TooLarge},
		"many values":        {with(`"a":[` + strings.Repeat("0,", 1e5) + `0]`), fault.TooLarge},
		"deep":               {with(`"a":` + strings.Repeat("[", 1e6)), fault.MalformedDocument},
	} {
		if _, err := check(t.Context(), c.file, nil); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
	for n := 1; n < len(file); n++ {
		if _, err := check(t.Context(), file[:n], nil); fault.CodeOf(err) != fault.MalformedDocument {
			t.Fatalf("cut to %d bytes: %v", n, err)
		}
	}
}

func TestFrozenSamples(t *testing.T) {
	for _, name := range []string{"attached", "detached"} {
		file := must.Get(os.ReadFile(fmt.Sprintf("testdata/%s.jades", name)))
		env, err := check(t.Context(), string(file), strings.NewReader("an invoice\n"))
		if err != nil || env.Signatures[0].Level != formats.BT || env.Signatures[0].ClaimedTime.IsZero() {
			t.Errorf("%s: %+v, %v", name, env, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	file, components := archived(f)
	f.Add(text(file))
	f.Add(fmt.Sprintf("%s.%s.%s", file["protected"], file["payload"], file["signature"]))
	var inClear []json.RawMessage
	for _, component := range components {
		inClear = append(inClear, must.Get(jose.DecodeSegment(component)))
	}
	file["header"] = fields{"etsiU": inClear}
	f.Add(text(fields{"payload": file["payload"], "signatures": []any{file}}))
	f.Fuzz(func(t *testing.T, file string) {
		must.Get(Recognize(strings.NewReader(file)))
		env, err := check(t.Context(), file, nil)
		if fault.CodeOf(err) == fault.Internal {
			t.Fatalf("an error without a code: %v", err)
		}
		if err != nil || len(env.Signatures) == 0 {
			return
		}
		var out strings.Builder
		_, err = Extend(t.Context(), &out, strings.NewReader(file), formats.Options{})
		if _, again := check(t.Context(), out.String(), nil); err != nil || again != nil {
			t.Fatalf("an intact file was not written back intact: %v, %v", err, again)
		}
	})
}
