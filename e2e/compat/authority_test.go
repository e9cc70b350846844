package compat

import (
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

var _ = register(subject{
	table:   "TSA, OCSP and CRL",
	name:    "openssl",
	steps:   []string{"check", "B-T", "B-LT by OCSP", "B-LT by v1 CRL", "B-LTA", "TSA as anchor", "revoked", "unknown"},
	private: true, // "openssl ocsp" listens on every address
	run:     tryOpenSSL,
})

// responderAddress is fixed, since the subject has a network of its own.
const responderAddress = "127.0.0.1:2560"

// openSSLCA is a certificate authority whose timestamps, OCSP responses and CRL come from OpenSSL.
type openSSLCA struct {
	*testpki.Identity
	dir   string
	web   *httptest.Server // serves what OpenSSL has no server for
	mux   *http.ServeMux
	index []byte // the database of "openssl ca"
}

func newOpenSSLCA(t testing.TB) *openSSLCA {
	ca := &openSSLCA{Identity: testpki.Root("OpenSSL Root"), dir: t.TempDir(), mux: http.NewServeMux()}
	ca.web = httptest.NewServer(ca.mux)
	t.Cleanup(ca.web.Close)
	return ca
}

func byOCSP(c *x509.Certificate) { c.OCSPServer = []string{"http://" + responderAddress} }

func (ca *openSSLCA) byCRL(c *x509.Certificate) {
	c.CRLDistributionPoints = []string{ca.web.URL + "/crl"}
}

// list enters a certificate in the database. One with a time of revocation is revoked.
func (ca *openSSLCA) list(cert *x509.Certificate, revoked time.Time) {
	const utcTime = "060102150405Z"
	state, since := "V", ""
	if !revoked.IsZero() {
		state, since = "R", revoked.UTC().Format(utcTime)
	}
	ca.index = fmt.Appendf(ca.index, "%s\t%s\t%s\t%X\tunknown\t/CN=%s\n",
		state, cert.NotAfter.UTC().Format(utcTime), since, cert.SerialNumber.Bytes(), cert.Subject.CommonName)
}

// certify issues a certificate for a key that is in a token.
func (ca *openSSLCA) certify(name string, key any, status testpki.Edit) *x509.Certificate {
	template := ca.Issue(name, signing.ES256, status).Cert
	template.PublicKey = key
	return must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, ca.Cert, key, ca.Key))))
}

func (ca *openSSLCA) save(t testing.TB, name string, data []byte) string {
	path := filepath.Join(ca.dir, name)
	must.Succeed(t, os.WriteFile(path, data, 0o600))
	return path
}

// serveTSA has "openssl ts" answer at a path, with tokens that hold only the leaf, and returns the URL.
func (ca *openSSLCA) serveTSA(t testing.TB, path string, tsa *testpki.Identity) string {
	const conf = "[tsa]\ndefault_tsa=a\n[a]\nserial=serial\nsigner_digest=sha256\ndefault_policy=2.999.1\ndigests=sha256,sha384,sha512\ness_cert_id_alg=sha256\n"
	key := testssl.KeyAndChain(t, tsa)
	ca.mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		query, _ := io.ReadAll(r.Body)
		reply, err := testssl.Try(t, testssl.Files{"conf": []byte(conf), "query": query, "tsa": key}, "ts -reply -config conf -queryfile query -signer tsa -inkey tsa")
		if err != nil {
			t.Error(err)
		}
		testtsa.Serve(reply)(w, r)
	})
	return ca.web.URL + path
}

// publish serves the database as a CRL and by OCSP. With no extensions, OpenSSL writes a version 1 CRL.
func (ca *openSSLCA) publish(t testing.TB) {
	const conf = "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n"
	files := testssl.Files{"conf": []byte(conf), "index": ca.index, "ca": testssl.KeyAndChain(t, ca.Identity)}
	files["crl"] = testssl.Run(t, files, "ca -gencrl -config conf -cert ca -keyfile ca")
	if text := testssl.Run(t, files, "crl -in crl -noout -text"); !strings.Contains(string(text), "Version 1") {
		t.Fatalf("the CRL is not of version 1: %s", text)
	}
	ca.mux.Handle("/crl", testtsa.Serve(testssl.Run(t, files, "crl -in crl -outform DER")))

	signer := ca.save(t, "responder.pem", testssl.KeyAndChain(t, ca.Issue("Responder", signing.ES256, testtsa.AsResponder)))
	_, port, _ := net.SplitHostPort(responderAddress)
	cmd := exec.Command("openssl", "ocsp", "-port", port, "-index", ca.save(t, "index", ca.index), "-CA", ca.save(t, "ca.pem", testpki.PEM(ca.Cert)),
		"-rsigner", signer, "-ndays", "1", "-ignore_err")
	responder := must.Get(servers.Spawn(cmd, syscall.SIGKILL))
	t.Cleanup(responder.Kill)
	ask := "ocsp -issuer ca -serial 1 -noverify -url http://" + responderAddress
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		_, err := testssl.Try(t, files, ask)
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

// saveConfig writes a changed copy of a loaded config, and returns its path.
func saveConfig(t testing.TB, cfg *config.Config) string {
	path := filepath.Join(filepath.Dir(cfg.Path), "changed.yaml")
	must.Succeed(t, os.WriteFile(path, must.Get(yaml.Marshal(cfg)), 0o600))
	return path
}

// authorityUser signs with one key of a stack, which has a profile for each of its certificates.
type authorityUser struct {
	*teststack.Stack
	ca   *openSSLCA
	root string // the CA's certificate, as a file
}

func tryOpenSSL(r *row) {
	ca := newOpenSSLCA(r)
	u := authorityUser{Stack: teststack.Start(r, "--no-worker", "--no-api"), ca: ca, root: ca.save(r, "root.pem", testpki.PEM(ca.Cert))}
	cfg := u.Config
	template := *cfg.Profiles["es256"].Keys[0]
	public := must.Get(certs.LoadFile(template.Certificate))[0].PublicKey
	cfg.Profiles = map[string]*config.Profile{}
	addProfile := func(name string, status testpki.Edit) *x509.Certificate {
		cert := ca.certify(name, public, status)
		key := template
		key.Certificate = ca.save(r, name+".pem", testpki.PEM(cert, ca.Cert))
		cfg.Profiles[name] = &config.Profile{Algorithm: signing.ES256, Keys: []*config.Key{&key}}
		return cert
	}
	ca.list(addProfile("ocsp", byOCSP), time.Time{})
	ca.list(addProfile("crl", ca.byCRL), time.Time{})
	ca.list(addProfile("revoked", byOCSP), time.Now().Add(-time.Hour))
	addProfile("unknown", byOCSP)
	tsa := ca.Issue("TSA", signing.ES256, testtsa.AsTSA, byOCSP)
	ca.list(tsa.Cert, time.Time{})
	ca.publish(r)
	cfg.Timestamps = []config.TimestampAuthority{{URL: ca.serveTSA(r, "/tsa", tsa), Roots: u.root}}
	cfg.AllowHosts = []string{responderAddress, ca.web.Listener.Addr().String()}

	r.step("check", func(s *step) { u.Run(s, 0, "worker", "check", "--config", saveConfig(s, cfg)) })
	worker := u.startWorker(r)
	r.step("B-T", func(s *step) { u.signCAdES(s, "ocsp", "B-T", u.root) })
	r.step("B-LT by OCSP", func(s *step) { u.signCAdES(s, "ocsp", "B-LT", u.root) })
	r.step("B-LT by v1 CRL", func(s *step) { u.signCAdES(s, "crl", "B-LT", u.root) })
	r.step("B-LTA", u.signPDF)
	r.step("revoked", func(s *step) { u.wantRefusal(s, "revoked", fault.CertificateRevoked) })
	r.step("unknown", func(s *step) { u.wantRefusal(s, "unknown", fault.RevocationUnknown) })
	must.Succeed(r, worker.Stop())

	// Some qualified authorities publish no status, and are trust anchors themselves.
	r.step("TSA as anchor", func(s *step) {
		anchor := ca.Issue("Anchor TSA", signing.ES256, testtsa.AsTSA)
		file := ca.save(s, "anchor.pem", testpki.PEM(anchor.Cert))
		cfg.Timestamps = []config.TimestampAuthority{{URL: ca.serveTSA(s, "/anchor", anchor), Roots: file}}
		u.startWorker(s)
		u.signCAdES(s, "ocsp", "B-LT", file)
	})
}

func (u authorityUser) startWorker(t testing.TB) *servers.Process {
	worker := must.Get(servers.Spawn(u.Command("worker", "run", "--config", saveConfig(t, u.Config)), syscall.SIGKILL))
	t.Cleanup(worker.Kill)
	return worker
}

// sign submits a new file, requires enqueue's status, and returns the file's path with its result.
func (u authorityUser) sign(t testing.TB, status int, name string, data []byte, flags ...string) (string, tasks.Result) {
	source := filepath.Join(t.TempDir(), name)
	must.Succeed(t, os.WriteFile(source, data, 0o600))
	args := append([]string{"sign", source, "--to", t.TempDir(), "--json", "--config", saveConfig(t, u.Config)}, flags...)
	return source, teststack.Lines[tasks.Result](t, u.Run(t, status, "enqueue", args...))[0]
}

func (u authorityUser) signCAdES(t testing.TB, profile, level, tsaAnchor string) {
	source, result := u.sign(t, 0, "a.txt", []byte(t.Name()), "--format", "cades", "--profile", profile, "--level", level)
	validateCAdES(t, source, result.Output, u.root)
	u.wantLevel(t, level, profile, tsaAnchor, result.Output, "--payload", source)
}

func (u authorityUser) signPDF(s *step) {
	_, result := u.sign(s, 0, "a.pdf", sample.Invoice{}.PDF(), "--profile", "ocsp", "--level", "B-LTA")
	verdict, _ := exec.Command("pdfsig", "-nocert", result.Output).CombinedOutput() // it cannot check the document timestamp
	if !strings.Contains(string(verdict), "Signature is Valid") {
		s.Errorf("pdfsig says: %s", verdict)
	}
	u.wantLevel(s, "B-LTA", "ocsp", u.root, result.Output)
}

// wantLevel requires that the verifier accepts a document offline, and finds the level in it.
func (u authorityUser) wantLevel(t testing.TB, level, profile, tsaAnchor string, args ...string) {
	trust := fmt.Sprintf("version: 1\ntimestamp_authorities: [%q]\nsigners: [{name: Seal, certificate: %s.pem}]\n", tsaAnchor, profile)
	args = append([]string{"doc", "--json", "--trust", u.ca.save(t, "trust.yaml", []byte(trust))}, args...)
	if report := u.Run(t, 0, "verify", args...); !strings.Contains(string(report), `"level":"`+level+`"`) {
		t.Errorf("the level is not %s: %s", level, report)
	}
}

func (u authorityUser) wantRefusal(s *step, profile string, code fault.Code) {
	_, result := u.sign(s, 1, "a.txt", []byte(s.Name()), "--format", "cades", "--profile", profile, "--level", "B-LT")
	if result.Error == nil || string(result.Error.Code) != string(code) {
		s.Fatalf("got %+v, want %s", result.Error, code)
	}
	s.refuse("the job fails with %s", code)
}
