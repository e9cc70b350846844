package worker

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/tasks"
)

// signatures returns how often jobs have had the token sign, as the metrics say it.
func (r *rig) signatures() string {
	response := must.Get(http.Get("http://" + r.metrics + "/metrics"))
	defer response.Body.Close()
	count := regexp.MustCompile(`signmill_stage_seconds_count\{stage="C_Sign"\} (\d+)`).FindSubmatch(must.Get(io.ReadAll(response.Body)))
	if count == nil {
		return "0"
	}
	return string(count[1])
}

func (r *rig) cadesJob(name string, level formats.Level) tasks.Job {
	job := r.job(name, formats.CAdES, []byte(name))
	job.Level = string(level)
	return job
}

// submitWaiting submits n jobs, and returns once each has been requeued with the code.
func (r *rig) submitWaiting(prefix string, n int, level formats.Level, code fault.Code) (ids []string) {
	ctx := r.t.Context()
	for i := range n {
		ids = append(ids, must.Get(r.client.Submit(ctx, r.cadesJob(fmt.Sprint(prefix, i), level))))
	}
	for _, id := range ids {
		result := must.Get(r.client.Get(ctx, id))
		for result.Waiting == nil && result.State != tasks.Succeeded && result.State != tasks.Failed {
			clock.Sleep(ctx, 10*time.Millisecond)
			result = must.Get(r.client.Get(ctx, id))
		}
		if result.Waiting == nil || result.Waiting.Code != code {
			r.t.Fatalf("the job is %s and waits with %v, want %s", result.State, result.Waiting, code)
		}
	}
	return ids
}

func TestPausedAuthorityCostsNoSignatures(t *testing.T) {
	r := startRig(t)
	r.pki.Replace("/tsa", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "600")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	r.submitWaiting("first", 1, formats.BT, fault.TSAUnavailable)
	r.submitWaiting("later", 30, formats.BT, fault.TSAUnavailable)
	if signatures, requests := r.signatures(), r.pki.Requests("/tsa"); signatures != "1" || requests != 1 {
		t.Errorf("31 jobs made %s signatures and %d requests, want 1 of each", signatures, requests)
	}
	r.succeed(r.cadesJob("plain", formats.BB))
}

func TestSilentResponderHoldsUpOnlyItsOwnJobs(t *testing.T) {
	r := startRig(t)
	must.Succeed(t, r.Reload(t.Context(), r.loadWith(r.allowPKI(), "")))
	answer := make(chan struct{})
	r.pki.Replace("/ca/ocsp", func(w http.ResponseWriter, request *http.Request) {
		select {
		case <-answer:
			r.pki.OCSP(r.pki.CA, r.pki.Responder).ServeHTTP(w, request)
		case <-t.Context().Done():
		}
	})
	r.pki.Replace("/ca/crl", testtsa.Down)

	ids := r.submitWaiting("long-term", 5, formats.BLT, fault.RevocationUnavailable)
	r.succeed(r.cadesJob("timestamped", formats.BT))
	if signatures := r.signatures(); signatures != "1" {
		t.Errorf("got %s signatures, want only that of the job at B-T", signatures)
	}
	close(answer)
	if result := r.wait(ids[0]); result.Level != string(formats.BLT) {
		t.Errorf("once the responder answers, got %+v", result)
	}
}

func TestLargeCRLInASmallDocumentGivesAWarning(t *testing.T) {
	r := startRig(t)
	must.Succeed(t, r.Reload(t.Context(), r.loadWith(r.allowPKI(), "")))
	padding := pkix.Extension{Id: asn1.ObjectIdentifier{2, 999, 1}, Value: ber.Octets(make([]byte, largeCRLs))}
	r.pki.Replace("/ca/ocsp", testtsa.Down)
	r.pki.Replace("/ca/crl", testtsa.Serve(r.pki.CRL(r.pki.CA, padding)))

	small := r.succeed(r.cadesJob("small", formats.BLT))
	if !strings.Contains(fmt.Sprint(small.Warnings), "256 KiB of CRLs for a document of 1 KiB") {
		t.Errorf("got the warnings %q", small.Warnings)
	}
	large := r.job("large", formats.CAdES, make([]byte, 2*largeCRLs))
	large.Level = string(formats.BLT)
	if warnings := r.succeed(large).Warnings; len(warnings) > 0 {
		t.Errorf("a document that outweighs its CRLs got %q", warnings)
	}
}
