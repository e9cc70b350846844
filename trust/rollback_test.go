package trust_test

import (
	"os"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/trust"
)

func TestEachSignerHasItsOwnVersions(t *testing.T) {
	alice, bob := testpki.Root("Alice"), testpki.Root("Bob")
	v := pinning(alice, bob)
	v.State = trust.DirState(t.TempDir())
	expect(t, v, pack(alice, 900), trust.Request{}, "")
	expect(t, v, pack(bob, 2), trust.Request{}, "")
	expect(t, v, pack(bob, 1), trust.Request{}, fault.RolledBack)
	expect(t, v, pack(alice, 899), trust.Request{}, fault.RolledBack)

	// A pack of both is refused for Alice's sake, and must not raise Bob's version.
	both := pack(bob, 50)
	both.Signatures = append(both.Signatures, by(alice))
	expect(t, v, both, trust.Request{}, fault.RolledBack)
	expect(t, v, pack(bob, 3), trust.Request{}, "")
	both.Artifact.Version = 901
	expect(t, v, both, trust.Request{}, "")
	expect(t, v, pack(bob, 3), trust.Request{}, fault.RolledBack)
	expect(t, v, pack(alice, 900), trust.Request{}, fault.RolledBack)
}

func TestSignersOfOneNameShareTheirVersions(t *testing.T) {
	old, next := testpki.Root("2025"), testpki.Root("2026")
	v := newFolder(t, map[string]*testpki.Identity{"old": old, "next": next}).
		verifier("signers: [{name: Acme, certificate: old.pem}, {name: Acme, certificate: next.pem}]")
	v.State = trust.DirState(t.TempDir())
	expect(t, v, pack(next, 2), trust.Request{}, "")
	expect(t, v, pack(old, 1), trust.Request{}, fault.RolledBack)
}

// The first sample has version 12 of the series for all signers, and the second 20 for Alice.
func TestFrozenVersionsStillBind(t *testing.T) {
	dir := t.TempDir()
	must.Succeed(t, os.CopyFS(dir, os.DirFS("testdata/v1/state")))
	must.Succeed(t, os.CopyFS(dir, os.DirFS("testdata/state-by-signer")))
	alice, bob := testpki.Root("Alice"), testpki.Root("Bob")
	v := newFolder(t, map[string]*testpki.Identity{"alice": alice, "bob": bob}).
		verifier("signers: [{name: Alice, certificate: alice.pem}, {name: Bob, certificate: bob.pem}]")
	v.State = trust.DirState(dir)
	expect(t, v, pack(alice, 19), trust.Request{}, fault.RolledBack)
	expect(t, v, pack(alice, 900), trust.Request{}, "")
	expect(t, v, pack(bob, 11), trust.Request{}, fault.RolledBack)
	expect(t, v, pack(bob, 12), trust.Request{}, "")
}
