package batch_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/testrig"
)

// The server answers as the API does if Redis loses its data just after it has accepted a job that
// had run before. That moment is too short to meet with a real one.
func TestAnEarlierRunsEndIsNotReportedForALostJob(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"id":"7","operation":"sign","state":"succeeded","output":"s3://documents/out/a.pdf","from_log":true}`)
	}))
	defer server.Close()
	enqueue := exec.Command(testrig.Program(t, "enqueue"), "sign", "s3://documents/in/a.pdf", "--to", "s3://documents/out/")
	enqueue.Dir = t.TempDir()
	enqueue.Env = []string{"SIGNMILL_API=" + server.URL, "SIGNMILL_TOKEN=token"}
	output, err := enqueue.CombinedOutput()
	if err == nil || !strings.Contains(string(output), "the server has lost job 7") {
		t.Errorf("got %v:\n%s", err, output)
	}
}
