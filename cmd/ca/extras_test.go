package main

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"math/big"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/signmill/signmill/internal/pki/revlist"
)

func TestTwelveAtOnce(t *testing.T) {
	s := newShell(t)
	twelve := func(line string) string { return "for n in $(seq 2 13); do " + line + " & done; wait" }
	made, refused := s.run(0, twelve(initRoot))
	s.equal(strings.Count(made, "CA initialized"), 1)
	s.equal(refused, strings.Repeat("Error: CA already initialized at ./ca-data\n", 11))

	_, errs := s.run(0, requestOne+"; "+twelve("ca sign leaf.csr & ca list"))
	s.equal(errs, "")
	s.equal(s.column("serial"), "02 03 04 05 06 07 08 09 0a 0b 0c 0d")
	s.equal(s.read("ca-data/serial"), "0e")
	s.equal(strings.Count(s.ok("openssl verify -CAfile ca-data/ca.crt ca-data/certs/*"), ": OK"), 12)

	_, errs = s.run(0, twelve("ca revoke $(printf %x $n) & ca crl"))
	s.equal(errs, "")
	s.ok("ca crl", "CRL Number: 13\n", "Revoked certificates: 12\n")
}

func TestNamesAreCopiedAsBytes(t *testing.T) {
	s := newShell(t)
	s.ok(`ca init --subject 'CN=根\, Wurzel,O=Müller & Söhne\+Co'`, `Subject: CN=根\, Wurzel,O=Müller & Söhne\+Co`)
	// This mask gives the subject a BMPString and a T61String, which x509 would write as UTF-8.
	s.write("req.cnf", "[req]\ndistinguished_name=dn\nstring_mask=default\n[dn]\n")
	s.opensslRequest(p256 + ` -config req.cnf -utf8 -multivalue-rdn -subj '/CN=Αθήνα+OU=a, b/O=Müller/CN=second' ` +
		`-addext 'subjectAltName=email:a@example.com,otherName:1.3.6.1.4.1.311.20.2.3;UTF8:a@b,RID:1.2.3,DNS:UPPER.example'`)
	s.ok("ca sign other.csr")
	s.equal("subject="+s.column("subject")+"\n", s.ok("openssl req -noout -subject "+readName+" -in other.csr"))
	request, err := x509.ParseCertificateRequest(s.der("other.csr"))
	if err != nil {
		t.Fatal(err)
	}
	for _, part := range [][]byte{request.RawSubject, request.Extensions[0].Value} {
		s.equal(bytes.Contains(s.der("ca-data/certs/02.pem"), part), true)
	}
	s.ok("openssl verify -CAfile ca-data/ca.crt ca-data/certs/02.pem && ca verify ca-data/certs/02.pem", "VALID")
}

func TestFilesAsPeopleSendThem(t *testing.T) {
	s := newShell(t)
	s.ready(1)
	for name, change := range map[string]func(string) string{
		"crlf":     strings.NewReplacer("\n", "\r\n").Replace,
		"cr":       strings.NewReplacer("\n", "\r").Replace,
		"indented": strings.NewReplacer("\n", " \n\t").Replace,
		"keytool":  strings.NewReplacer("CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST").Replace,
		"bom":      func(text string) string { return "\ufeff" + text },
		"mail":     func(text string) string { return "Gr\xfc\xdfe,\n" + text + "-- \nSent from a phone" },
		"with-key": func(text string) string { return s.read("leaf.key") + strings.TrimSpace(text) },
		"utf-16": func(text string) string {
			text, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
			return text
		},
	} {
		s.write(name+".csr", change(s.read("leaf.csr")))
		s.write(name+".pem", change(s.read("ca-data/certs/02.pem")))
		s.ok("ca sign "+name+".csr", "Subject: CN=Leaf,O=Acme\n")
		s.ok("ca verify "+name+".pem", "Serial: 02\n")
	}
}

func TestRequestLosesNoKey(t *testing.T) {
	s := newShell(t)
	s.ok(requestOne)
	first := s.read("leaf.key")
	s.warns(requestOne, "is now at leaf.key.old1")
	s.warns(requestOne, "is now at leaf.key.old2")
	s.equal(s.read("leaf.key.old1"), first)
	s.fails(2, "ca request --subject CN=a --out-key leaf.key --out-csr ./leaf.key", "the same file")
}

func TestVerifyChecksTheCRLItself(t *testing.T) {
	s := newShell(t)
	s.ready(1)
	const verify = "ca verify ca-data/certs/02.pem"
	root, key := s.asRoot()
	old := &x509.RevocationList{Number: big.NewInt(0), ThisUpdate: time.Now().Add(-2 * day), NextUpdate: time.Now().Add(-day)}
	der, err := x509.CreateRevocationList(rand.Reader, old, root, key)
	if err != nil {
		t.Fatal(err)
	}
	s.write("ca-data/ca.crl", string(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})))
	s.warns(verify, "the CRL is stale", "Revocation: OK")
	s.warns("ca revoke 02 && "+verify, "revoked, but no CRL says so yet", "Revocation: OK")

	s.ok("export CA_DATA_DIR=namesake; " + initRoot + " && ca crl && cp namesake/ca.crl ca-data")
	s.run(1, verify, "INVALID", "Revocation: FAILED", "not signed by this CA")
	s.write("ca-data/ca.crl", "")
	s.run(1, verify, "INVALID", "Revocation: FAILED", "no PEM block")
	s.run(1, "ca crl && "+verify, "Revocation: REVOKED (reason: unspecified")
}

func TestIntermediate(t *testing.T) {
	s := newShell(t)
	s.ready(0)
	s.fails(1, "ca init --subject CN=Sub --data-dir sub --parent absent", "--parent absent", "not initialized")
	s.misused("ca init --subject CN=Sub --data-dir sub --crl-url http://pki.example/root.crl")
	s.ok("ca init --subject CN=Sub --data-dir sub --parent ca-data --key-algorithm rsa-2048 --crl-url http://pki.example/root.crl", "Chain: sub/chain.pem")
	s.describe("x509", "sub/ca.crt", "CA:TRUE, pathlen:0", "URI:http://pki.example/root.crl")
	s.equal(s.read("sub/chain.pem"), s.read("sub/ca.crt")+s.read("ca-data/ca.crt"))
	s.run(1, "ca init --subject CN=Deeper --data-dir deeper --parent sub 2>&1", "may certify no other CA")
	s.warns("ca sign leaf.csr --data-dir sub --validity 2000", "the issuer's own certificate ends")
	s.ok("ca list", "No certificates issued.\n\nIntermediate CAs:\n", "02      active")

	const verify = `ca crl && ca crl --data-dir sub && cat ca-data/ca.crl sub/ca.crl > crls &&
		openssl verify -x509_strict -crl_check_all -CAfile ca-data/ca.crt -untrusted sub/ca.crt -CRLfile crls sub/certs/02.pem 2>&1`
	s.ok(verify, "02.pem: OK")
	s.run(2, "ca revoke 02 && "+verify, "at 1 depth lookup: certificate revoked")
	s.equal(s.read("ca-data/index.json"), "[]")
}

func TestFurtherKeyTypes(t *testing.T) {
	s := newShell(t)
	s.ready(0)
	s.misused("ca sign leaf.csr --allow-key rsa-1024")
	for kind, key := range map[string]string{"rsa-3072": "rsa:3072", "ecdsa-p384": "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519": "ed25519"} {
		s.opensslRequest(key)
		s.refuses("ca sign other.csr --allow-key rsa-4096,ecdsa-p521", unsupportedKey+", RSA 4096, ECDSA P-521")
		s.ok("ca sign other.csr --allow-key " + kind)
	}
	s.equal(strings.Count(s.ok("openssl verify -x509_strict -CAfile ca-data/ca.crt ca-data/certs/*"), ": OK"), 3)
}

func TestUsagesAndAddresses(t *testing.T) {
	s := newShell(t)
	s.ready(0)
	s.misused("ca sign leaf.csr --usage ca", "ca sign leaf.csr --crl-url ca.crl", "ca sign leaf.csr --ocsp-url http://bücher.example")
	s.opensslRequest("rsa:2048")
	s.ok("ca sign other.csr --usage document --crl-url http://pki.example/ca.crl --ocsp-url http://pki.example/ocsp")
	s.describe("x509", "ca-data/certs/02.pem", "critical Digital Signature, Non Repudiation X509v3",
		"Full Name: URI:http://pki.example/ca.crl", "OCSP - URI:http://pki.example/ocsp")
	s.ok("ca sign other.csr --usage timestamp && ca sign other.csr --usage ocsp")
	s.describe("x509", "ca-data/certs/04.pem", "Extended Key Usage: OCSP Signing", "OCSP No Check")
	const verify = "openssl verify -purpose timestampsign -CAfile ca-data/ca.crt "
	s.ok(verify + "ca-data/certs/03.pem")
	s.run(2, verify+"ca-data/certs/02.pem")
}

func TestScope(t *testing.T) {
	s := newShell(t)
	s.ready(0)
	s.misused(`ca sign leaf.csr --tenant ""`, "ca sign leaf.csr --environment=", `ca sign leaf.csr --artifact ""`, "ca sign leaf.csr --artifact pades,,jws")
	s.fails(2, "ca sign leaf.csr --artifact pdf", "pdf", "pades")
	s.ok("ca sign leaf.csr --tenant acme --environment prod --artifact pades,pack", "Scope: tenant=acme environment=prod artifacts=pades,pack\n")
	s.describe("x509", "ca-data/certs/02.pem", "Name: URI:signmill:scope:1?artifact=pades&artifact=pack&environment=prod&tenant=acme ")
	s.opensslRequest(p256 + " -addext subjectAltName=DNS:a.example")
	s.ok("ca sign other.csr --tenant acme && openssl verify -x509_strict -CAfile ca-data/ca.crt ca-data/certs/03.pem")
	s.describe("x509", "ca-data/certs/03.pem", "Name: DNS:a.example, URI:signmill:scope:1?tenant=acme ")

	// A verifier may allow every key of a tenant's scope, so only the CA's operator grants one.
	s.opensslRequest(p256 + " -addext 'subjectAltName=URI:signmill:scope:1?tenant=other'")
	s.fails(1, "ca sign other.csr --tenant acme", "a scope of its own")
	s.fails(1, "ca sign other.csr", "a scope of its own")
}

func TestRevocationsListsKeys(t *testing.T) {
	s := newShell(t)
	s.ready(2)
	s.opensslRequest(p256)
	s.ok("ca sign other.csr && ca sign other.csr && ca revoke 02 --reason superseded && ca revoke 04 --reason keyCompromise")
	publish := func(flags string) *revlist.Signed {
		summary := s.ok("ca revocations" + flags)
		list, err := revlist.Parse([]byte(s.read("ca-data/revocations.json")))
		if err != nil {
			t.Fatal(err)
		}
		s.contains(summary, "ID: "+list.ID)
		return list
	}
	s.warns("ca revocations", "revoked certificate 02 is not listed", "Revoked keys: 1\n")
	first := publish(" --tenant acme --environment prod --next-update 2")
	keyID := s.ok("openssl pkey -pubout -outform DER -in other.key | openssl sha256 -r")[:64]
	s.equal(first.Revoked[0], revlist.Entry{KeyID: keyID, Reason: "keyCompromise", EffectiveAt: s.utc(s.index()[2]["revoked_at"])})
	s.equal(first.Tenant+" "+first.Environment, "acme prod")
	s.equal(first.NextUpdate.Unix()-first.IssuedAt.Unix(), int64(7200))

	s.ok("ca revoke 03 --reason cessationOfOperation")
	second := publish("")
	s.equal(len(second.Revoked), 2)
	s.equal(second.IssuedAt.After(first.IssuedAt), true)

	// For members in ASCII, sorted and compact JSON is the form of RFC 8785.
	var file map[string]any
	var envelope struct{ Signature struct{ Value []byte } }
	for _, into := range []any{&file, &envelope} {
		s.equal(json.Unmarshal([]byte(s.read("ca-data/revocations.json")), into), nil)
	}
	delete(file, "id")
	delete(file, "signature")
	content, _ := json.Marshal(file)
	s.write("content", string(content))
	s.write("signature", string(envelope.Signature.Value))
	s.ok("openssl x509 -noout -pubkey -in ca-data/ca.crt > root.pub && openssl sha256 -verify root.pub -signature signature content && openssl sha256 content",
		"Verified OK", strings.TrimPrefix(second.ID, "sha256:"))
}
