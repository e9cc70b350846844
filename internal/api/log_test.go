package api_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os/exec"
	"testing"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/config"
)

// provedEntry returns the entry in the proof that a path gives.
func (c client) provedEntry(path string) (e audit.Entry) {
	c.Helper()
	proof := call[struct{ Entry string }](c, 200, "GET "+path, nil)
	c.check(json.Unmarshal([]byte(proof.Entry), &e))
	return e
}

func TestTheLogAnswersEachTenantAfterRedisHasForgotten(t *testing.T) {
	c := start(t, settings("", "")+fmt.Sprintf("    only-operate: {sha256: '%s', scopes: [operate]}\n", config.TokenDigest("only-operate")))
	a, b, operator := c.as("a"), c.as("b"), c.as("only-operate")

	// Both tenants sign the same document, and a signs it again and again.
	document := []byte("the same for both")
	input := fmt.Sprintf("sha256=%x", sha256.Sum256(document))
	c.put("b/in/1.txt", document)
	ofB := b.wait(b.submit("POST /v1/jobs", sign("b/in/1.txt", "")))
	c.put("a/in/1.txt", document)
	ofA := a.wait(a.submit("POST /v1/jobs", sign("a/in/1.txt", "")))
	var more []string
	for n := range 100 {
		more = append(more, a.submit("POST /v1/jobs", sign("a/in/1.txt", fmt.Sprintf(`,"name":"%d"`, n))))
	}
	for _, id := range more {
		a.wait(id)
	}
	c.check(exec.Command("redis-cli", "-u", c.stack.Config.Redis.URL, "flushall").Run())
	if r := a.wait(ofA.ID); !r.FromLog || !r.OK() || r.OutputSHA256 != ofA.OutputSHA256 || *r.AuditIndex != *ofA.AuditIndex {
		t.Errorf("got %+v", r)
	}
	if artifact := a.send("GET /v1/jobs/"+ofA.ID+"/artifact", nil).body; fmt.Sprintf("%x", sha256.Sum256(artifact)) != ofA.OutputSHA256 {
		t.Errorf("got %s", artifact)
	}
	for _, query := range []string{"name=1.TXT", input, "since=2020-01-01T00:00:00Z"} {
		if ofA, ofB := a.findAll(query+"&limit=40"), b.findAll(query); len(ofA) != 101 || len(ofB) != 1 {
			t.Errorf("%s: a finds %d jobs, and b %d", query, len(ofA), len(ofB))
		}
	}
	if early := a.findAll("until=2020-01-01T00:00:00Z"); len(early) > 0 {
		t.Errorf("got %+v", early)
	}
	for _, part := range []string{"", "/history", "/artifact", "/evidence"} {
		a.refused(404, fault.NotFound, "GET /v1/jobs/"+ofB.ID+part, nil)
	}

	first := call[api.Matches](a, 200, "GET /v1/log/entries?"+input, nil)
	second := call[api.Matches](a, 200, fmt.Sprintf("GET /v1/log/entries?%s&cursor=%d", input, first.Next), nil)
	if len(first.Entries) != 100 || len(second.Entries) != 1 || second.Entries[0].Job != ofA.ID || second.Next != 0 {
		t.Errorf("got %d entries, and then %+v", len(first.Entries), second)
	}
	for _, found := range []api.Matches{
		call[api.Matches](b, 200, "GET /v1/log/entries?"+input, nil),
		call[api.Matches](operator, 200, "GET /v1/log/entries?tenant=b&"+input, nil),
	} {
		if len(found.Entries) != 1 || found.Entries[0].Job != ofB.ID || found.Next != 0 {
			t.Errorf("got %+v", found)
		}
	}

	for i, proved := range []struct{ got, want string }{
		{a.provedEntry("/v1/jobs/" + ofA.ID + "/proof").Job, ofA.ID},
		{a.provedEntry("/v1/log/proof?" + input).Job, ofA.ID},
		{a.provedEntry(fmt.Sprintf("/v1/log/proof?%s&entry=%d", input, first.Entries[0].Index)).Job, first.Entries[0].Job},
		{b.provedEntry("/v1/log/proof?sha256=" + ofB.OutputSHA256).Job, ofB.ID},
		{operator.provedEntry("/v1/log/proof?" + input).Job, ofB.ID},
	} {
		if proved.got != proved.want {
			t.Errorf("proof %d is of job %s, want %s", i, proved.got, proved.want)
		}
	}

	// Another tenant's entry is just like none.
	a.refused(404, fault.NotFound, "GET /v1/jobs/"+ofB.ID+"/proof", nil)
	absent := a.refused(404, fault.NotFound, fmt.Sprintf("GET /v1/log/proof?sha256=%064d", 0), nil)
	for _, query := range []string{"sha256=" + ofB.OutputSHA256, fmt.Sprintf("%s&entry=%d", input, *ofB.AuditIndex), input + "&entry=0"} {
		if hidden := a.send("GET /v1/log/proof?"+query, nil); !bytes.Equal(hidden.body, absent.body) {
			t.Errorf("%s: got %s", query, hidden.body)
		}
	}
	if found := call[api.Matches](a, 200, "GET /v1/log/entries?sha256="+ofB.OutputSHA256, nil); len(found.Entries) > 0 {
		t.Errorf("got %+v", found)
	}
}
