package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

// These tests give the client what a proxy or a broken network would. Package api tests it against the real server.

func Example() {
	// This stands in for the API.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"jobs":[{"state":"succeeded","reference":%q,"output":"s3://documents/signed/0142.pdf"}]}`, r.FormValue("reference"))
	}))
	defer server.Close()

	signmill, err := client.New(server.URL, "smt_example")
	if err != nil {
		panic(err)
	}
	for job, err := range signmill.Find(context.Background(), client.Query{Reference: "invoice 0142"}) {
		if err != nil {
			panic(err)
		}
		fmt.Println(job.Reference, job.State, job.Output)
	}
	// Output: invoice 0142 succeeded s3://documents/signed/0142.pdf
}

func serve(t *testing.T, handler http.HandlerFunc) *client.Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return must.Get(client.New(server.URL+"/", "token"))
}

func TestRequestIsSentAgainWholeAndUnderOneKey(t *testing.T) {
	attempts := make(chan string, 10)
	c := serve(t, func(w http.ResponseWriter, r *http.Request) {
		attempts <- r.Header.Get("Idempotency-Key") + " " + string(must.Get(io.ReadAll(r.Body)))
		switch len(attempts) {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			w.WriteHeader(http.StatusBadGateway)
		default:
			fmt.Fprint(w, `{"id":"7"}`)
		}
	})
	id := must.Get(c.Submit(t.Context(), client.Job{Operation: "sign"}))
	if first := <-attempts; id != "7" || first[0] == ' ' || <-attempts != first || <-attempts != first {
		t.Errorf("got %s after %q", id, first)
	}
}

func TestStrangeAnswersGetCodes(t *testing.T) {
	for status, want := range map[int]fault.Code{
		http.StatusOK: fault.APIUnavailable, http.StatusFound: fault.InvalidConfig, http.StatusNotFound: fault.InvalidConfig,
		http.StatusRequestEntityTooLarge: fault.TooLarge, http.StatusGatewayTimeout: fault.APIUnavailable,
	} {
		c := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/login")
			w.WriteHeader(status)
			fmt.Fprint(w, "<html>")
		})
		c.Patience = 0
		if _, err := c.Get(t.Context(), "1"); fault.CodeOf(err) != want {
			t.Errorf("%d: got %v, want %s", status, err, want)
		}
	}
}

// The API answers so if Redis fails during a wait, and comes back empty.
func TestAnEarlierRunsEndIsNotTakenForALostJobs(t *testing.T) {
	const earlier = `{"id":"7","state":"succeeded","verdict":"accepted","from_log":true}`
	c := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodPost:
			fmt.Fprint(w, `{"id":"7","source":"s3://staging/a.pdf"}`)
		case r.URL.Path == "/v1/jobs/open" && r.FormValue("wait") == "1s": // the failure comes later
			fmt.Fprint(w, `{"id":"open","state":"queued"}`)
		default:
			fmt.Fprint(w, earlier)
		}
	})
	if result, err := c.Verify(t.Context(), "a.pdf", strings.NewReader("a"), client.Options{}); fault.CodeOf(err) != fault.NotFound || result.OK() {
		t.Errorf("Verify gave %+v, %v", result, err)
	}
	if result, err := c.Wait(t.Context(), "open"); fault.CodeOf(err) != fault.NotFound {
		t.Errorf("Wait gave %+v, %v", result, err)
	}
	if result, err := c.Wait(t.Context(), "7"); err != nil || !result.OK() {
		t.Errorf("for a job that ended long ago, Wait gave %+v, %v", result, err)
	}
}

func TestDownloadChecksTheDigest(t *testing.T) {
	c := serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "another file") })
	if err := c.Download(t.Context(), new(bytes.Buffer), client.Result{ID: "1", OutputSHA256: "00"}); fault.CodeOf(err) != fault.SourceChanged {
		t.Errorf("got %v", err)
	}
}

func TestItLinksNoOtherModule(t *testing.T) {
	linked := must.Get(exec.Command("go", "list", "-buildvcs=false", "-deps", "-f", "{{if not .Standard}}{{.Name}}{{end}}", ".").Output())
	if got := strings.Join(strings.Fields(string(linked)), " "); got != "fault client" {
		t.Errorf("it links %s", got)
	}
}
