//go:build cgo

package main

import (
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

func TestKeyInAToken(t *testing.T) {
	tok := testtoken.New(t)
	s, withCgo := shell{t, t.TempDir()}, testrig.Program(t, "ca")
	t.Setenv("CA", withCgo)
	t.Setenv("PIN", testtoken.PIN)
	initWith := func(label string, kind provision.KeyType) string {
		tok.Generate(label, kind)
		return "$CA init --subject CN=Root --module " + tok.Module + " --pin-env PIN --key '" + tok.URI + ";object=" + label + "'"
	}
	s.misused(initRoot+" --key pkcs11:object=a", initRoot+" --pin-env PIN")
	s.fails(1, initWith("edwards", provision.Ed25519)+" --allow-key ed25519", "the token's key is Ed25519")
	root := initWith("root", provision.P384)
	s.fails(1, root, "the token's key is ECDSA P-384", "--allow-key")
	s.fails(1, root+" --module-sha256 "+strings.Repeat("0", 64), "SHA-256")

	s.lacks(s.ok(root+" --allow-key ecdsa-p384", "Algorithm: ECDSA P-384\n"), "unencrypted")
	s.lacks(s.ok("cat ca-data/ca.*"), "PRIVATE KEY", testtoken.PIN)
	s.refuses(initRoot, "CA already initialized at ./ca-data")
	s.ok(initWith("sub", provision.RSA2048) + " --subject CN=Sub --parent ca-data --data-dir sub && " + requestOne)
	s.ok(`$CA crl && export CA_DATA_DIR=sub && $CA sign leaf.csr && $CA crl && $CA revocations && cat ca-data/ca.crl sub/ca.crl > crls &&
		openssl verify -x509_strict -check_ss_sig -crl_check_all -CAfile ca-data/ca.crt -untrusted sub/ca.crt -CRLfile crls sub/certs/02.pem`, ": OK")
	s.fails(1, "PIN=mistaken $CA sign leaf.csr", "PIN")

	// Only signing needs the token.
	s.fails(1, "ca crl", "without cgo")
	s.ok("export CA_DATA_DIR=sub; ca verify sub/certs/02.pem && ca revoke 02 && ca list", "02      revoked")
}
