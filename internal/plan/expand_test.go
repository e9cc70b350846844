package plan

import (
	"testing"

	"github.com/signmill/signmill/tasks"
)

func TestProofsInAFolderAreNotVerifiedAsDocuments(t *testing.T) {
	request := tasks.Job{Operation: tasks.Verify, Source: "s3://b/sealed/"}
	for name, want := range map[string]bool{"a.pdf": true, "a.pdf.proof": false, "a.pdf.proof.json": false} {
		if _, got := Member(request, request.Source+name, name, false, func(string) bool { return false }); got != want {
			t.Errorf("%s gets a job: %t", name, got)
		}
	}
}
