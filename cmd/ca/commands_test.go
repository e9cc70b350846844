package main

import (
	"strings"
	"time"
)

func commandLine() cases {
	return cases{
		"init takes its flags": func(s shell) {
			s.misused(`ca init --subject ""`, `ca init --subject " "`, "ca init --subject Acme")
			s.ok("mkdir ca-data && touch ca-data/notes && "+initRoot+" --key-algorithm rsa-2048 --validity 010", "Algorithm: RSA 2048\n")
			s.ok("openssl pkey -noout -text -in ca-data/ca.key", "(2048 bit")
			from, until := s.dates("x509", "ca-data/ca.crt")
			s.equal(until.Sub(from), 10*day)
		},
		"init writes the directory": func(s shell) {
			summary := s.ok(initRoot, "Subject: CN=Test Root,O=Acme,C=US\n", "Algorithm: ECDSA P-256\n", "Serial: 01\n", "./ca-data/ca.crt\n",
				"\nWarning: CA private key is stored unencrypted at ./ca-data/ca.key. Protect this file.\n")
			_, until := s.dates("x509", "ca-data/ca.crt")
			s.contains(summary, until.Format(time.RFC3339))
			s.equal(s.ok("cd ca-data; ls -Ap . certs; cat serial crlnumber index.json"),
				".:\nca.crt\nca.key\ncerts/\ncrlnumber\nindex.json\nserial\n\ncerts:\n0201[]")
			s.ok("ls -l ca-data/ca.key", "-rw-------")
			s.equal(s.ok("openssl pkey -pubout -in ca-data/ca.key"), s.ok("openssl x509 -noout -pubkey -in ca-data/ca.crt"))
			s.describe("x509", "ca-data/ca.crt", "Serial Number: 1 (0x1)", "NIST CURVE: P-256")
		},
		"init refuses bad flags and an existing CA": func(s shell) {
			s.misused("ca init", initRoot+" --key-algorithm RSA-2048", initRoot+" --key-algorithm=")
			for _, days := range []string{"0", "-1", "1.5", "ten", "0x10", `""`, "3000000", "99999999999999999999"} {
				s.misused(initRoot+" --validity "+days, initRoot+" --validity="+days)
			}
			s.ok(initRoot + " && mkdir key crt && touch key/ca.key crt/ca.crt")
			s.refuses(initRoot, "CA already initialized at ./ca-data")
			s.refuses(initRoot+" --data-dir key", "CA already initialized at key")
			s.refuses(initRoot+" --data-dir crt", "CA already initialized at crt")
		},
		"sign takes its flags": func(s shell) {
			s.ready(0)
			s.fails(1, "ca sign absent.csr", "absent.csr", "no such file")
			s.misused("ca sign leaf.csr --validity 0", "ca sign leaf.csr --validity=-3", "ca sign leaf.csr --validity soon")
			s.opensslRequest("rsa:2048 -sigopt rsa_padding_mode:pss")
			s.ok("ca sign --validity 7 other.csr")
			from, until := s.dates("x509", "ca-data/certs/02.pem")
			s.equal(until.Sub(from), 7*day)
		},
		"sign issues and records a certificate": func(s shell) {
			s.ready(0)
			summary := s.ok("ca sign leaf.csr", "Serial: 02\n", "Subject: CN=Leaf,O=Acme\n", "./ca-data/certs/02.pem\n")
			s.describe("x509", "ca-data/certs/02.pem", "Issuer: CN=Test Root,O=Acme,C=US V", "Subject: CN=Leaf,O=Acme S")
			s.equal(s.ok("openssl req -noout -pubkey -in leaf.csr"), s.ok("openssl x509 -noout -pubkey -in ca-data/certs/02.pem"))
			from, until := s.dates("x509", "ca-data/certs/02.pem")
			s.contains(summary, until.Format(time.RFC3339))
			s.equal(s.read("ca-data/serial"), "03")
			for field, want := range map[string]string{
				"serial": "02", "subject": "CN=Leaf,O=Acme", "status": "active", "revoked_at": "", "revocation_reason": "",
				"not_before": from.Format(time.RFC3339), "not_after": until.Format(time.RFC3339),
			} {
				s.equal(s.column(field), want)
			}
		},
		"sign refuses bad requests": func(s shell) {
			s.refuses("ca sign leaf.csr", uninitialized)
			s.ready(0)
			s.ok("touch empty; echo hello > text; sed 3d leaf.csr > cut; openssl req -in leaf.csr -outform DER -out binary")
			for _, name := range []string{"empty", "text", "cut", "binary", "ca-data/ca.crt"} {
				s.refuses("ca sign "+name, "failed to parse CSR from "+name)
			}
			s.forge()
			s.refuses("ca sign forged.csr", badSignature)
			s.opensslRequest("rsa:1024")
			s.refuses("ca sign other.csr", unsupportedKey)
			s.misused("ca sign")
		},
		"revoke takes each reason and spelling of a serial": func(s shell) {
			s.ready(5)
			s.misused("ca revoke zz", `ca revoke ""`, "ca revoke -- -2")
			s.ok(`ca revoke 02 --reason unspecified && ca revoke 3 --reason keyCompromise && ca revoke 0x04 --reason affiliationChanged &&
				ca revoke 00:05 --reason superseded && ca revoke --reason=cessationOfOperation 06 && ca crl`)
			s.equal(s.ok("openssl crl -noout -text -in ca-data/ca.crl | sed -n '/Reason Code/{n;s/^ *//p;}'"),
				"Unspecified\nKey Compromise\nAffiliation Changed\nSuperseded\nCessation Of Operation\n")
		},
		"revoke records the revocation": func(s shell) {
			s.ready(2)
			s.ok("ca revoke 02", "Serial: 02\n", "Reason: unspecified\n")
			s.ok("ca revoke 03 --reason keyCompromise", "Serial: 03\n", "Reason: keyCompromise\n")
			s.equal(s.column("status"), "revoked revoked")
			s.equal(s.column("revocation_reason"), "unspecified keyCompromise")
			s.utc(s.index()[0]["revoked_at"])
		},
		"revoke refuses bad serials and reasons": func(s shell) {
			s.refuses("ca revoke 02", uninitialized)
			s.ready(1)
			s.refuses("ca revoke ff", "certificate with serial ff not found")
			s.misused("ca revoke", "ca revoke 02 --reason cACompromise", "ca revoke 02 --reason keycompromise", "ca revoke 02 --reason=")
			s.ok("ca revoke 02")
			s.refuses("ca revoke 02", "certificate with serial 02 is already revoked")
		},
		"crl takes its flags": func(s shell) {
			s.ok(initRoot + " && ca crl --next-update 168")
			from, until := s.dates("crl", "ca-data/ca.crl")
			s.equal(until.Sub(from), 7*day)
		},
		"crl writes a list that OpenSSL obeys": func(s shell) {
			s.ready(2)
			summary := s.ok("ca revoke 03 >/dev/null && ca crl", "CRL Number: 1\n", "Revoked certificates: 1\n", "./ca-data/ca.crl\n")
			from, until := s.dates("crl", "ca-data/ca.crl")
			s.equal(until.Sub(from), day)
			s.contains(summary, "This Update: "+from.Format(time.RFC3339), "Next Update: "+until.Format(time.RFC3339))
			s.equal(s.read("ca-data/crlnumber"), "02")
			s.lacks(s.describe("x509", "ca-data/certs/02.pem"), "Distribution")
			const verify = "openssl verify -crl_check -CAfile ca-data/ca.crt -CRLfile ca-data/ca.crl "
			s.ok(verify+"ca-data/certs/02.pem", ": OK")
			s.run(2, verify+"ca-data/certs/03.pem 2>&1", "certificate revoked")
		},
		"crl refuses bad flags": func(s shell) {
			s.refuses("ca crl", uninitialized)
			s.ok(initRoot)
			s.misused("ca crl --next-update 0", "ca crl --next-update=-1", "ca crl --next-update 1h", "ca crl --next-update 99999999999")
		},
		"list needs a CA": func(s shell) {
			s.run(1, "ca list")
			s.ok(initRoot + " && ca list")
		},
		"list shows each status": func(s shell) {
			s.ready(0)
			s.equal(s.ok("ca list"), "No certificates issued.\n")
			s.ok("ca sign leaf.csr && ca sign leaf.csr && ca sign leaf.csr && ca revoke 02")
			s.write("ca-data/index.json", strings.Replace(s.read("ca-data/index.json"), `"not_after": "2`, `"not_after": "1`, 2))
			ends := strings.Fields(s.column("not_after"))
			s.unchanged(func() {
				s.equal(s.ok("ca list"), "SERIAL  STATUS   NOT AFTER             SUBJECT\n"+
					"02      revoked  "+ends[0]+"  CN=Leaf,O=Acme\n"+
					"03      expired  "+ends[1]+"  CN=Leaf,O=Acme\n"+
					"04      active   "+ends[2]+"  CN=Leaf,O=Acme\n")
			})
		},
		"list refuses what is no CA": func(s shell) {
			s.refuses("ca list", uninitialized)
			s.ok("mkdir empty; touch file")
			s.refuses("ca list --data-dir empty", uninitialized)
			s.refuses("ca list --data-dir file", uninitialized)
		},
		"verify refuses what is no certificate": func(s shell) {
			s.ready(0)
			s.fails(1, "ca verify absent.pem", "absent.pem", "no such file")
			s.fails(1, "ca verify leaf.csr", "failed to parse certificate from leaf.csr")
		},
		"verify checks signature, validity and revocation": func(s shell) {
			s.ready(2)
			const valid, invalid = "Certificate verification: VALID\n", "Certificate verification: INVALID\n"
			s.ok("ca verify ca-data/certs/02.pem", valid, "Signature: OK\n  Expiry: OK\n  Revocation: NOT CHECKED (no CRL available)\n")
			s.ok("ca revoke 03 --reason keyCompromise && ca crl")
			s.unchanged(func() {
				s.ok("ca verify ca-data/certs/02.pem", valid, "Revocation: OK (not revoked)\n")
				s.run(1, "ca verify ca-data/certs/03.pem", invalid,
					"Revocation: REVOKED (reason: keyCompromise, date: "+s.index()[1]["revoked_at"]+")\n")
			})
			for _, offset := range []time.Duration{-2 * day, day} {
				s.issueFrom(time.Now().Add(offset))
				s.run(1, "ca verify dated.pem", invalid, "Signature: OK\n  Expiry: EXPIRED\n  Revocation: OK")
			}
		},
		"verify fails others' certificates": func(s shell) {
			s.refuses("ca verify leaf.pem", uninitialized)
			s.ready(0)
			s.ok("export CA_DATA_DIR=namesake; " + initRoot + " && ca sign leaf.csr")
			s.ok("openssl req -x509 -nodes -subj /CN=Far -keyout far.key -out far.pem -newkey ec -pkeyopt ec_paramgen_curve:brainpoolP256r1")
			for _, name := range []string{"namesake/certs/02.pem", "far.pem"} {
				s.run(1, "ca verify "+name, "Signature: FAILED\n", "Certificate verification: INVALID\n")
			}
			s.misused("ca verify")
		},
		"request takes its flags": func(s shell) {
			s.misused(`ca request --subject "" --out-key k --out-csr c`, `ca request --subject CN=a --out-key "" --out-csr c`)
			s.ok(requestOne+" --key-algorithm rsa-2048", "Algorithm: RSA 2048\n")
			s.describe("req", "leaf.csr", "(2048 bit)")
			s.equal(s.ok("ls -A"), "leaf.csr\nleaf.key\n")
		},
		"request writes a key and a CSR": func(s shell) {
			s.ok(requestOne+` --san "DNS:a.example,IP:192.0.2.1, DNS:*.b.example,IP:2001:db8::1"`,
				"Subject: CN=Leaf,O=Acme\n", "Algorithm: ECDSA P-256\n", "Key: leaf.key\n", "CSR: leaf.csr\n")
			s.ok("openssl req -noout -verify -in leaf.csr 2>&1", "verify OK")
			s.describe("req", "leaf.csr", "Subject: CN=Leaf,O=Acme S",
				"DNS:a.example, DNS:*.b.example, IP Address:192.0.2.1, IP Address:2001:DB8:0:0:0:0:0:1")
			s.equal(s.ok("openssl pkey -pubout -in leaf.key"), s.ok("openssl req -noout -pubkey -in leaf.csr"))
			s.ok("ls -l leaf.key", "-rw-------")
		},
		"request refuses bad flags": func(s shell) {
			s.misused("ca request --out-key k --out-csr c", "ca request --subject CN=a --out-csr c", "ca request --subject CN=a --out-key k",
				requestOne+" --key-algorithm ecdsa-p384")
			for _, names := range []string{"a.example", "DNS:", "IP:300.0.0.1", "EMAIL:a@example.com", "DNS:a,,DNS:b", "DNS:bücher.example"} {
				s.misused(requestOne + " --san " + names)
			}
		},
		"the flag, then the variable, names the directory": func(s shell) {
			s.ok(`ca init --subject CN=Default && export CA_DATA_DIR=deep/variable && ca init --subject CN=Variable &&
				ca init --subject CN=Flag --data-dir "a flag" && ` + requestOne)
			for line, want := range map[string]string{
				"ca crl": "./ca-data", "CA_DATA_DIR= ca crl": "./ca-data", "CA_DATA_DIR=deep/variable ca crl": "deep/variable",
				`CA_DATA_DIR=deep/variable ca crl --data-dir "a flag/"`: "a flag",
			} {
				s.ok(line, "CRL: "+want+"/ca.crl\n")
			}
			s.ok(`export CA_DATA_DIR=absent; for c in "sign leaf.csr" "verify deep/variable/certs/02.pem" "revoke 02" list
				do ca $c --data-dir deep/variable || exit; done`, "Issuer: CN=Variable", "02      revoked")
			s.misused(`ca crl --data-dir ""`)
		},
		"exit statuses tell misuse from failure": func(s shell) {
			s.ok("ca --help && ca sign --help", "Usage: ca")
			s.misused("ca", "ca renew", "ca list --colour", "ca list extra", "ca sign", "ca init --subject")
			s.ok("touch file")
			s.fails(1, initRoot+" --data-dir file/below", "not a directory")
			s.ready(0)
			s.write("ca-data/index.json", "[{}]")
			s.fails(1, "ca list", "index.json", "entry 1")
		},
	}
}

func (s shell) utc(text string) time.Time {
	s.Helper()
	t, err := time.Parse("2006-01-02T15:04:05Z", text)
	if err != nil || t.Nanosecond() != 0 {
		s.Errorf("%q is not RFC 3339 UTC: %v", text, err)
	}
	return t
}
