package main

import (
	"crypto"
	"crypto/rand"
	"crypto/sha1"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"
)

// cases holds tests by name. Each types commands into a shell of its own.
type cases map[string]func(s shell)

// TestPromisedBehaviour pins the messages, statuses and files on which scripts rely.
func TestPromisedBehaviour(t *testing.T) {
	for _, group := range []cases{invariants(), commandLine(), security(), integrity()} {
		for name, test := range group {
			t.Run(name, func(t *testing.T) { test(newShell(t)) })
		}
	}
}

const (
	uninitialized  = "CA not initialized. Run 'ca init' first."
	unsupportedKey = "unsupported key algorithm in CSR. Supported: ECDSA P-256, RSA 2048"
	badSignature   = "CSR signature verification failed"
	day            = 24 * time.Hour
)

func invariants() cases {
	return cases{
		"serials are never reused": func(s shell) {
			s.ready(2)
			s.ok("ca revoke 03 && ca sign leaf.csr")
			s.equal(s.ok("for f in ca-data/ca.crt ca-data/certs/*; do openssl x509 -noout -serial -in $f; done"),
				"serial=01\nserial=02\nserial=03\nserial=04\n")
			for _, used := range []string{"01", "04"} {
				s.write("ca-data/serial", used)
				s.fails(1, "ca sign leaf.csr", "ca-data/serial", "not above")
			}
		},
		"serials rise by one": func(s shell) {
			s.ready(0)
			for serial := 2; serial <= 4; serial++ {
				s.equal(s.read("ca-data/serial"), fmt.Sprintf("%02x", serial))
				s.ok("ca sign leaf.csr", fmt.Sprintf("Serial: %02x\n", serial))
			}
		},
		"a revocation is final": func(s shell) {
			s.ready(1)
			s.ok("ca revoke 02 --reason superseded")
			s.refuses("ca revoke 02 --reason keyCompromise", "certificate with serial 02 is already revoked")
			s.ok("ca sign leaf.csr && ca crl && ca list")
			s.equal(s.column("status"), "revoked active")
		},
		"commands need an initialized CA": func(s shell) {
			s.ready(1)
			for _, name := range []string{"ca-data/ca.key", "ca-data/ca.crt", "ca-data"} {
				s.ok("mv " + name + " away")
				for _, line := range []string{"ca sign leaf.csr", "ca revoke 02", "ca crl", "ca list", "ca verify leaf.csr"} {
					s.refuses(line, uninitialized)
				}
				s.ok(requestOne + " && mv away " + name)
			}
		},
		"everything is signed with the CA's key": func(s shell) {
			s.ready(1)
			s.ok(`ca request --subject "CN=Test Root,O=Acme,C=US" --out-key twin.key --out-csr twin.csr && ca sign twin.csr && ca crl`)
			s.ok("openssl verify -x509_strict -crl_check -CAfile ca-data/ca.crt -CRLfile ca-data/ca.crl ca-data/certs/02.pem", ": OK")
			id := "Authority Key Identifier: " + s.keyIdentifier("ca-data/ca.crt", 65)
			s.describe("x509", "ca-data/certs/02.pem", id)
			s.describe("x509", "ca-data/certs/03.pem", id)
			s.describe("crl", "ca-data/ca.crl", id)
			s.ok("cp leaf.key ca-data/ca.key")
			s.fails(1, "ca crl", "key is not the one in ./ca-data/ca.crt")
		},
		"the root is self-signed": func(s shell) {
			s.ok(initRoot)
			s.describe("x509", "ca-data/ca.crt", "Issuer: CN=Test Root,O=Acme,C=US V", "Subject: CN=Test Root,O=Acme,C=US S")
			s.ok("openssl verify -x509_strict -check_ss_sig -CAfile ca-data/ca.crt ca-data/ca.crt", ": OK")
		},
		"CRL numbers rise": func(s shell) {
			s.ready(0)
			for number := 1; number <= 3; number++ {
				s.ok("ca crl && openssl crl -noout -crlnumber -in ca-data/ca.crl", fmt.Sprintf("crlNumber=0x%02X\n", number))
			}
			s.write("ca-data/crlnumber", "03")
			s.fails(1, "ca crl", "ca-data/crlnumber", "not above")
		},
		"the CA signs with SHA-256": func(s shell) {
			s.opensslRequest(p256 + " -sha512")
			for key, algorithm := range map[string]string{"ecdsa-p256": "ecdsa-with-SHA256", "rsa-2048": "sha256WithRSAEncryption"} {
				s.ok("export CA_DATA_DIR=" + key + "; " + initRoot + " --key-algorithm " + key + " && ca sign other.csr && ca crl")
				for name, kind := range map[string]string{"ca.crt": "x509", "certs/02.pem": "x509", "ca.crl": "crl"} {
					s.describe(kind, key+"/"+name, "Signature Algorithm: "+algorithm)
				}
			}
		},
		"the index holds end entities only": func(s shell) {
			s.ready(1)
			s.ok("ca init --subject CN=Sub --parent ca-data --data-dir sub")
			s.equal(s.column("subject"), "CN=Leaf,O=Acme")
			s.refuses("ca revoke 01", "certificate with serial 01 not found")
		},
		"only P-256 and RSA 2048 by default": func(s shell) {
			s.misused(initRoot+" --key-algorithm ed25519", requestOne+" --key-algorithm rsa-4096")
			s.ready(0)
			for _, key := range []string{"rsa:512", "rsa:1024", "rsa:2056", "ed25519", "ed448", "ec -pkeyopt ec_paramgen_curve:P-384",
				"ec -pkeyopt ec_paramgen_curve:secp256k1", "ec -pkeyopt ec_paramgen_curve:brainpoolP256r1"} {
				s.opensslRequest(key)
				s.refuses("ca sign other.csr", unsupportedKey)
			}
		},
		"any name is certified": func(s shell) {
			s.ready(0)
			for _, names := range []string{"-subj /CN=*.example.com/O=Anybody", "-subj / -addext subjectAltName=DNS:localhost", "-subj /"} {
				s.opensslRequest(p256 + " " + names)
				s.ok("ca sign other.csr")
			}
			s.equal(s.column("serial"), "02 03 04")
		},
	}
}

func security() cases {
	return cases{
		"no private key is ever printed": func(s shell) {
			printed := s.ok("exec 2>&1; " + initRoot + ";" + requestOne + `; ca sign leaf.csr; ca revoke 02; ca crl; ca list
				for key in leaf.key ca-data/ca.key; do ca sign $key; ca verify $key; done
				cp ca-data/ca.key root.key; cp root.key ca-data/serial; ca sign leaf.csr; cp root.key ca-data/index.json; ca list
				sed 2d root.key > ca-data/ca.key; ca crl; true`)
			s.contains(printed, "leaf.key", "ca-data/ca.key cannot be used", "ca-data/serial cannot be used")
			s.lacks(printed, strings.Split(strings.TrimSpace(s.read("root.key")+s.read("leaf.key")), "\n")...)
			s.ok("mkfifo pipe")
			s.fails(1, "ca request --subject CN=a --out-key pipe --out-csr a.csr", "not a plain file")
		},
		"every key is new": func(s shell) {
			keys := s.ok(`for n in 1 2 3 4; do ca init --subject CN=a --data-dir $n >/dev/null && ca request --subject CN=a --out-key $n.key --out-csr $n.csr >/dev/null
				for key in $n/ca.key $n.key; do openssl pkey -pubout -in $key | openssl sha256; done; done | sort -u`)
			s.equal(strings.Count(keys, "\n"), 8)
		},
		"a request's key type and signature are checked": func(s shell) {
			s.ready(0)
			s.forge()
			s.refuses("ca sign forged.csr", badSignature)
			s.opensslRequest("ed25519")
			s.refuses("ca sign other.csr", unsupportedKey)
			s.ok("ca sign leaf.csr", "Serial: 02\n")
		},
	}
}

func (s shell) der(name string) []byte {
	s.Helper()
	block, _ := pem.Decode([]byte(s.read(name)))
	if block == nil {
		s.Fatalf("%s is not PEM", name)
	}
	return block.Bytes
}

// forge writes forged.csr, which is leaf.csr with another name under the same signature.
func (s shell) forge() {
	der := strings.Replace(string(s.der("leaf.csr")), "Leaf", "Loaf", 1)
	s.write("forged.csr", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: []byte(der)})))
}

// keyIdentifier returns the SHA-1 of a certificate's public key, which is of so many bytes.
func (s shell) keyIdentifier(name string, size int) string {
	info := s.ok("openssl x509 -noout -pubkey -in " + name + " | openssl pkey -pubin -outform DER")
	return strings.ReplaceAll(fmt.Sprintf("% X", sha1.Sum([]byte(info[len(info)-size:]))), " ", ":")
}

// asRoot returns what is needed to sign as the CA, at times that the program would not use.
func (s shell) asRoot() (*x509.Certificate, crypto.Signer) {
	root, err := x509.ParseCertificate(s.der("ca-data/ca.crt"))
	if err != nil {
		s.Fatal(err)
	}
	key, err := x509.ParsePKCS8PrivateKey(s.der("ca-data/ca.key"))
	if err != nil {
		s.Fatal(err)
	}
	return root, key.(crypto.Signer)
}

// issueFrom writes dated.pem, which the CA's key made valid for one day from some other time.
func (s shell) issueFrom(start time.Time) {
	root, key := s.asRoot()
	template := &x509.Certificate{SerialNumber: big.NewInt(99), NotBefore: start, NotAfter: start.Add(day)}
	der, err := x509.CreateCertificate(rand.Reader, template, root, root.PublicKey, key)
	if err != nil {
		s.Fatal(err)
	}
	s.write("dated.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
}
