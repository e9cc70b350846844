package jwshttp_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
	"github.com/signmill/signmill/trust/jwshttp"
)

func echo(w http.ResponseWriter, r *http.Request) {
	subject, _ := jwshttp.Subject(r.Context())
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "%s sent %s", subject, body)
}

func Example() {
	signer := testpki.Signer(signing.PS256)
	guard := jwshttp.Middleware{Verifier: &trust.Verifier{Policy: trust.Pin(signer.Certificate())}}
	server := httptest.NewServer(guard.Wrap(http.HandlerFunc(echo)))
	defer server.Close()

	client := http.Client{Transport: &jwshttp.Transport{Signer: signer}}
	resp, err := client.Post(server.URL, "application/json", strings.NewReader(`{"pay": 100}`))
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	answer, _ := io.ReadAll(resp.Body)
	fmt.Printf("%s\n", answer)
	// Output: CN=Test Signer,O=Signmill Tests sent {"pay": 100}
}

// Hardware signing specification §4.1: the header is configurable, and the body is byte-identical.
func TestTheRawBodyIsSignedAndHandedOn(t *testing.T) {
	id := testpki.Root("Bank")
	guard := jwshttp.Middleware{Verifier: &trust.Verifier{Policy: trust.Pin(id.Cert)}, Header: "X-Operator-Signature"}
	mux := http.NewServeMux()
	mux.Handle("/new", guard.Wrap(http.HandlerFunc(echo)))
	mux.Handle("/old", http.RedirectHandler("/new", http.StatusTemporaryRedirect))
	server := httptest.NewServer(mux)
	defer server.Close()
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	fmt.Fprint(z, "{ }\r\n")
	z.Close()

	client := http.Client{Transport: &jwshttp.Transport{Signer: id.Signer(), Header: guard.Header}}
	for _, c := range []struct {
		path string
		body io.Reader
		want string
	}{
		{"/new", nil, ""},
		{"/new", iotest.OneByteReader(bytes.NewReader(packed.Bytes())), packed.String()},
		{"/old", bytes.NewReader(packed.Bytes()), packed.String()},
	} {
		req, _ := http.NewRequest(http.MethodPut, server.URL+c.path, c.body)
		req.Header.Set("Content-Encoding", "gzip")
		resp, err := client.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		answer, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		if string(answer) != id.Cert.Subject.String()+" sent "+c.want || len(req.Header) != 1 {
			t.Errorf("%s: answer %q, and the caller's headers are now %v", c.path, answer, req.Header)
		}
	}
}

func TestASignedBodyStaysWithItsOrigin(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the other origin was asked") }))
	defer other.Close()
	server := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusTemporaryRedirect))
	defer server.Close()
	client := http.Client{Transport: &jwshttp.Transport{Signer: testpki.Signer(signing.ES256)}}
	if _, err := client.Post(server.URL, "text/plain", strings.NewReader("order")); fault.CodeOf(err) != fault.AddressBlocked {
		t.Errorf("got %v", err)
	}
}

func TestRefusals(t *testing.T) {
	id := testpki.Root("Bank")
	sign := func(with formats.SignFunc, id *testpki.Identity) string {
		var out strings.Builder
		if _, err := with(t.Context(), &out, strings.NewReader("order"), id.Signer(), formats.Options{}); err != nil {
			t.Fatal(err)
		}
		return out.String()
	}
	good, pinned := sign(jws.Sign, id), trust.Verifier{Policy: trust.Pin(id.Cert)}
	down := trust.Verifier{Policy: pinned.Policy, Authorize: func(context.Context, trust.Query, trust.Identity) error {
		return fault.New(fault.StoreUnavailable, "down")
	}}
	for name, c := range map[string]struct {
		verifier trust.Verifier
		headers  []string
		body     string
		status   int
		code     fault.Code
	}{
		"unsigned":           {pinned, nil, "order", 401, fault.NoSignature},
		"signed twice":       {pinned, []string{good, good}, "order", 401, fault.NoSignature},
		"no JWS":             {pinned, []string{"x"}, "order", 401, fault.MalformedDocument},
		"changed":            {pinned, []string{good}, "other", 401, fault.InvalidSignature},
		"emptied":            {pinned, []string{good}, "", 401, fault.InvalidSignature},
		"a payload its own":  {pinned, []string{sign(jws.SignAttached, id)}, "other", 401, fault.InvalidSignature},
		"stranger":           {pinned, []string{sign(jws.Sign, testpki.Root("Bank"))}, "order", 401, fault.UnknownSigner},
		"no allowlist":       {trust.Verifier{Policy: trust.AllowAny()}, []string{good}, "order", 401, fault.SignerNotVerified},
		"more than is taken": {pinned, []string{good}, "order!", 413, fault.TooLarge},
		"outage":             {down, []string{good}, "order", 503, fault.StoreUnavailable},
	} {
		req, w := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(c.body)), httptest.NewRecorder()
		req.Header["Jws-Signature"] = c.headers
		reached := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Errorf("%s: passed", name) })
		jwshttp.Middleware{Verifier: &c.verifier, MaxBytes: 5}.Wrap(reached).ServeHTTP(w, req)
		if w.Code != c.status || !strings.Contains(w.Body.String(), fmt.Sprintf(`"code":%q`, c.code)) {
			t.Errorf("%s: %d %s", name, w.Code, w.Body)
		}
	}
}
