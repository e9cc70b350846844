package main

import (
	"maps"
	"slices"
	"strings"
	"time"
)

func integrity() cases {
	return cases{
		"files are PEM of the usual types": func(s shell) {
			s.ready(1)
			s.ok("ca crl")
			for name, kind := range map[string]string{
				"ca-data/ca.key": "PRIVATE KEY", "leaf.key": "PRIVATE KEY", "leaf.csr": "CERTIFICATE REQUEST",
				"ca-data/ca.crt": "CERTIFICATE", "ca-data/certs/02.pem": "CERTIFICATE", "ca-data/ca.crl": "X509 CRL",
			} {
				s.equal(s.ok("grep -e ----- "+name), "-----BEGIN "+kind+"-----\n-----END "+kind+"-----\n")
			}
			s.ok("openssl pkcs8 -nocrypt -in ca-data/ca.key && openssl pkcs8 -nocrypt -in leaf.key")
		},
		"serials are lowercase hex": func(s shell) {
			s.ready(0)
			s.write("ca-data/serial", "0a")
			s.ok("ca sign leaf.csr", "Serial: 0a\n", "certs/0a.pem")
			s.ok("ca verify ca-data/certs/0a.pem", "Serial: 0a\n")
			s.ok("ca revoke 0A", "Serial: 0a\n")
			s.refuses("ca revoke B", "certificate with serial 0b not found")
			s.write("ca-data/serial", "ff")
			s.ok("ca sign leaf.csr && ca sign leaf.csr && ca list", "\n0a ", "\nff ", "\n100 ")
			s.equal(s.column("serial"), "0a ff 100")
		},
		"times are RFC 3339 in UTC": func(s shell) {
			s.ready(1)
			s.ok("ca revoke 02")
			for _, field := range []string{"not_before", "not_after", "revoked_at"} {
				s.utc(s.column(field))
			}
		},
		"a failed command changes nothing": func(s shell) {
			s.ready(1)
			s.forge()
			s.ok("ca revoke 02 && ca crl")
			for _, line := range []string{"ca sign leaf.key", "ca sign forged.csr", "ca revoke 09", "ca revoke 02", initRoot} {
				s.fails(1, line)
			}
			// The counter is staged by the time that the next write meets the size limit.
			s.ok("for n in 1 2 3; do ca sign leaf.csr; done")
			s.fails(1, "trap '' XFSZ; ulimit -f 1; ca sign leaf.csr", "nothing was changed", "file too large")
			s.ok("rm -r ca-data/ca.crl ca-data/certs; mkdir ca-data/ca.crl; touch ca-data/certs")
			s.fails(1, "ca crl", "nothing was changed", "ca.crl is not a plain file")
			s.fails(1, "ca sign leaf.csr", "nothing was changed", "not a directory")
			s.fails(1, "ca request --subject CN=a --out-key leaf.key --out-csr absent/a.csr", "no folder absent")
		},
		"index entries have fixed fields": func(s shell) {
			s.ready(2)
			s.ok("ca revoke 03")
			for i, entry := range s.index() {
				s.equal(strings.Join(slices.Sorted(maps.Keys(entry)), " "), "not_after not_before revocation_reason revoked_at serial status subject")
				s.equal(entry["status"], []string{"active", "revoked"}[i])
				s.equal(entry["revoked_at"] == "", i == 0)
				s.equal(entry["revocation_reason"] == "", i == 0)
			}
		},
		"the CRL agrees with the index": func(s shell) {
			s.ready(4)
			s.lacks(s.ok("ca crl >/dev/null && openssl crl -noout -text -in ca-data/ca.crl"), "Serial Number")
			s.ok("ca revoke 05 && ca revoke 03")
			s.write("ca-data/index.json", strings.Replace(s.read("ca-data/index.json"), s.index()[1]["revoked_at"]+`",
    "revocation`, `2024-02-29T10:00:00Z", "revocation`, 1))
			s.ok("ca crl")
			crl := s.describe("crl", "ca-data/ca.crl", "Serial Number: 03 Revocation Date: Feb 29 10:00:00 2024 GMT",
				"Serial Number: 05 Revocation Date: "+s.utc(s.index()[3]["revoked_at"]).Format("Jan 2 15:04:05 2006"))
			s.equal(strings.Count(crl, "Serial Number"), 2)
		},
		"the index agrees with the certificate files": func(s shell) {
			s.ready(2)
			s.ok("ca revoke 02 && ! ca sign leaf.key && ca init --subject CN=Sub --parent ca-data --data-dir sub && ca sign leaf.csr")
			s.equal(s.column("serial"), "02 03 05")
			s.equal(s.ok("ls -A ca-data/certs"), "02.pem\n03.pem\n05.pem\n")
			s.ok("rm ca-data/ca.key ca-data/ca.crt")
			s.fails(1, initRoot, "holds the records of a CA")
		},
		"the serial counter holds the next serial": func(s shell) {
			s.ready(9)
			s.ok("ca revoke 02 && ca crl")
			s.equal(s.read("ca-data/serial"), "0b")
		},
		"the CRL counter holds the next number": func(s shell) {
			s.ready(1)
			s.equal(s.read("ca-data/crlnumber"), "01")
			s.ok("ca crl" + strings.Repeat(" && ca crl", 9))
			s.equal(s.read("ca-data/crlnumber"), "0b")
		},
		"certificates are X.509 version 3": func(s shell) {
			s.ready(1)
			s.describe("x509", "ca-data/ca.crt", "Version: 3 (0x2)")
			s.describe("x509", "ca-data/certs/02.pem", "Version: 3 (0x2)")
		},
		"the root's extensions": func(s shell) {
			s.ok(initRoot)
			s.describe("x509", "ca-data/ca.crt", "X509v3 extensions: X509v3 Key Usage: critical Certificate Sign, CRL Sign "+
				"X509v3 Basic Constraints: critical CA:TRUE X509v3 Subject Key Identifier: "+s.keyIdentifier("ca-data/ca.crt", 65)+" Signature")
		},
		"an end entity's extensions": func(s shell) {
			s.ready(1)
			s.opensslRequest("rsa:2048 -addext subjectAltName=critical,IP:192.0.2.1,DNS:a.example " +
				"-addext basicConstraints=CA:TRUE -addext keyUsage=keyCertSign -addext extendedKeyUsage=timeStamping")
			s.ok("ca sign other.csr")
			check := func(name string, keySize int, usage, names string) {
				s.describe("x509", name, "X509v3 extensions: X509v3 Key Usage: critical "+usage+" X509v3 Basic Constraints: critical CA:FALSE"+
					" X509v3 Subject Key Identifier: "+s.keyIdentifier(name, keySize)+
					" X509v3 Authority Key Identifier: "+s.keyIdentifier("ca-data/ca.crt", 65)+names+" Signature")
			}
			check("ca-data/certs/02.pem", 65, "Digital Signature", "")
			check("ca-data/certs/03.pem", 270, "Digital Signature, Key Encipherment", " X509v3 Subject Alternative Name: IP Address:192.0.2.1, DNS:a.example")
		},
		"the CRL's fields and extensions": func(s shell) {
			s.ready(1)
			s.ok("ca revoke 02 --reason superseded && ca crl")
			s.describe("crl", "ca-data/ca.crl", "Version 2 (0x1) Signature Algorithm: ecdsa-with-SHA256 Issuer: CN=Test Root,O=Acme,C=US Last",
				"CRL extensions: X509v3 Authority Key Identifier: "+s.keyIdentifier("ca-data/ca.crt", 65)+
					" X509v3 CRL Number: 1 Revoked Certificates: Serial Number: 02 Revocation Date:", "X509v3 CRL Reason Code: Superseded")
			s.ok("openssl crl -noout -CAfile ca-data/ca.crt -in ca-data/ca.crl 2>&1", "verify OK")
		},
		"times are the clock's": func(s shell) {
			start := time.Now().Truncate(time.Second)
			s.ready(1)
			s.ok("ca revoke 02 && ca crl")
			root, _ := s.dates("x509", "ca-data/ca.crt")
			leaf, _ := s.dates("x509", "ca-data/certs/02.pem")
			crl, _ := s.dates("crl", "ca-data/ca.crl")
			if times := []time.Time{start, root, leaf, s.utc(s.column("revoked_at")), crl, time.Now()}; !slices.IsSortedFunc(times, time.Time.Compare) {
				s.Errorf("the times are not the clock's: %v", times)
			}
		},
	}
}
