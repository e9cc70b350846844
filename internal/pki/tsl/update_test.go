package tsl

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testlists"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// inUse describes a set, such as "DE 2, FR 1".
func inUse(s *Set) string {
	var parts []string
	for _, territory := range slices.Sorted(maps.Keys(s.countries)) {
		parts = append(parts, fmt.Sprint(territory, " ", s.countries[territory].Sequence))
	}
	return strings.Join(parts, ", ")
}

func TestUpdate(t *testing.T) {
	var files sync.Map
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		data, ok := files.Load(r.URL.Path)
		if !ok {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(data.([]byte))
	}))
	defer server.Close()
	journal, successor, french := testpki.Root("Journal"), testpki.Root("Successor"), testpki.Root("French Operator")
	anchor := []*x509.Certificate{journal.Cert}
	top := func(sequence int, notices ...string) testlists.List {
		return testlists.List{Territory: "EU", Sequence: sequence, Notices: notices, Pointers: []testlists.Pointer{
			{Territory: "EU", Signers: identities{successor}},
			{Territory: "DE", URL: server.URL + "/de", Signers: identities{operator}},
			{Territory: "FR", URL: server.URL + "/fr", Signers: identities{french}},
		}}
	}
	country := func(territory string, sequence int) testlists.List {
		return testlists.List{Territory: territory, Sequence: sequence, Services: []testlists.Service{{Cert: ca.Cert}}}
	}
	folder := filepath.Join(t.TempDir(), "lists")
	update := func(wantFailure, wantInUse string) {
		t.Helper()
		outcomes, err := Update(t.Context(), folder, server.URL+"/top", anchor)
		failure := ""
		if err != nil {
			failure = err.Error()
		}
		for _, outcome := range outcomes {
			if outcome.Err != nil {
				failure += outcome.Err.Error()
			}
		}
		if !strings.Contains(failure, wantFailure) || (failure == "") != (wantFailure == "") {
			t.Errorf("got the failure %q, want %q", failure, wantFailure)
		}
		if got := inUse(must.Get(load(t.Context(), folder, anchorOf(anchor)))); got != wantInUse {
			t.Errorf("got %q, want %q", got, wantInUse)
		}
	}

	pivot := server.URL + "/pivot-2.xml"
	files.Store("/top", top(3, pivot).SignedBy(successor))
	files.Store("/de", country("DE", 5).SignedBy(operator))
	update("pivot-2.xml: the server answered 404", "")
	files.Store("/pivot-2.xml", top(2).SignedBy(journal))
	update("/fr: the server answered 404", "DE 5")

	// One bad list does not spoil the rest, and leaves the one before it in use.
	files.Store("/fr", country("FR", 1).SignedBy(french))
	for failure, list := range map[string][]byte{
		"has fallen from 5 to 4":       country("DE", 4).SignedBy(operator),
		`its signer "French Operator"`: country("DE", 6).SignedBy(french),
		"holds the trusted list of FR": country("FR", 6).SignedBy(operator),
		"is not as it was signed":      bytes.Replace(country("DE", 6).SignedBy(operator), []byte("granted"), []byte("Granted"), 1),
		"is not a trusted list":        []byte("<html>Maintenance</html>"),
		"its signature does not hold":  []byte(country("DE", 6).String()),
	} {
		files.Store("/de", list)
		update(failure, "DE 5, FR 1")
	}
	files.Store("/de", country("DE", 6).SignedBy(operator))
	update("", "DE 6, FR 1")

	// The pivot has retired the first key, even if a forged list names no pivot.
	files.Store("/top", top(9).SignedBy(journal))
	update(`its signer "Journal" is named neither`, "DE 6, FR 1")
	files.Store("/top", top(5, pivot).SignedBy(successor))
	update("", "DE 6, FR 1")
	files.Store("/top", top(4, pivot).SignedBy(successor))
	update("has fallen from 5 to 4", "DE 6, FR 1")
}

func TestABadEntryIsSkippedAlone(t *testing.T) {
	list := testlists.List{Territory: "DE", Services: []testlists.Service{{Cert: &x509.Certificate{Raw: []byte("junk")}}, {Cert: operator.Cert}, {Cert: ca.Cert}}}
	text := strings.Replace(list.String(), "2017-01-01T00:00:00Z", "soon", 2)
	parsed := must.Get(parse([]byte(text)))
	set := &Set{countries: map[string]*List{"DE": parsed}}
	set.index()
	if set.Lists(operator.Cert) || !set.Lists(ca.Cert) {
		t.Error("want the last service alone")
	}
}

func corpus(t testing.TB) string {
	if os.Getenv("CORPUS") == "" {
		t.Skip("set CORPUS to the folder of public files")
	}
	return filepath.Join(os.Getenv("CORPUS"), "european")
}

func TestRealLists(t *testing.T) {
	for _, c := range []struct{ folder, signers, want, skipped string }{
		{"lists", "", "BE 81, EE 68", ""},
		{"lists", "journal-latest.pem", "BE 81, EE 68", ""},
		{"lists", "journal-bootstrap-0.pem", "BE 81, EE 68", ""},
		{"lists-2019", "journal-bootstrap-0.pem", "CZ 77, HU 51", "CZ_broken-sig.xml"},
		{"lists-2019", "", "CZ 77, HU 51", "CZ_broken-sig.xml"}, // its signer is still in the Official Journal
	} {
		var signers []*x509.Certificate
		if c.signers != "" {
			signers = must.Get(certs.LoadFile(filepath.Join(corpus(t), "lists", c.signers)))
		}
		set := must.Get(load(t.Context(), filepath.Join(corpus(t), c.folder), anchorOf(signers)))
		if inUse(set) != c.want || !strings.Contains(strings.Join(set.Skipped, "\n"), c.skipped) {
			t.Errorf("%s under %q: got %q, and skipped %q", c.folder, c.signers, inUse(set), set.Skipped)
		}
	}
}

// BenchmarkLoad reads as much as the Union's 30 lists hold, made up of copies of the real ones.
func BenchmarkLoad(b *testing.B) {
	files := map[string][]byte{"EU": must.Get(os.ReadFile(filepath.Join(corpus(b), "lists/eu-lotl.xml")))}
	size := 0
	for i := range 30 {
		name := []string{"lists/tsl-be-v6.xml", "lists-2019/HU.xml", "lists-2019/CZ.xml"}[i%3]
		files[fmt.Sprint(i)] = must.Get(os.ReadFile(filepath.Join(corpus(b), name)))
		size += len(files[fmt.Sprint(i)])
	}
	folder := folderOf(b, files)
	b.SetBytes(int64(size))
	for b.Loop() {
		must.Get(Load(b.Context(), folder, nil))
	}
}

// Exclusive canonicalization leaves out a namespace that nothing uses, so anyone can declare one.
func TestANamespaceIsNoAttribute(t *testing.T) {
	seal := ca.Issue("Seal", signing.ES256, testlists.Claiming(testlists.Qualified, testlists.InDevice, testlists.ForSeals)).Cert
	const policy = "<PolicyIdentifier><Identifier>2.999.1</Identifier></PolicyIdentifier>"
	services := []testlists.Service{{Cert: ca.Cert, Periods: periods{{Qualifiers: []string{"NotQualified"}, Criteria: `<CriteriaList assert="none"><PolicySet>` + policy + `</PolicySet></CriteriaList>`}}}}
	signed := string(testlists.List{Territory: "DE", Services: services}.SignedBy(operator))
	for after, declaration := range map[string]string{`/NotQualified"`: ` xmlns:uri="urn:other"`, `assert="none"`: ` xmlns:assert="urn:other"`} {
		changed := strings.Replace(signed, after, after+declaration, 1)
		set, err := Load(t.Context(), folderOf(t, map[string][]byte{"list": []byte(changed)}), []*x509.Certificate{operator.Cert})
		if err != nil {
			t.Fatal(err)
		}
		if got := set.Signer(seal, []*x509.Certificate{ca.Cert}, day(0), day(0)).Qualification; got != AdESeal {
			t.Errorf("with%s: got %s", declaration, got)
		}
	}
}
