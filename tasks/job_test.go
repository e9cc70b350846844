package tasks_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/tasks"
)

// This needs a running stack, such as "worker dev" gives.
func ExampleClient() {
	ctx := context.Background()
	client, err := tasks.Open(ctx, "")
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	id, err := client.Submit(ctx, tasks.Job{Operation: tasks.Sign, Source: "s3://documents/in/a.pdf", To: "s3://documents/signed/"})
	if err != nil {
		log.Fatal(err)
	}
	result, err := client.Wait(ctx, id)
	fmt.Println(result.State, result.Output, result.Error, err)
}

func ExampleJob_Validate() {
	job := tasks.Job{Operation: tasks.Sign, Source: "s3://documents/in/", To: "s3://documents/signed/"}
	fmt.Println(job.Validate())
	fmt.Println(job.ValidatePrefix())
	// Output:
	// source s3://documents/in/ is a prefix, which takes a batch, or a format that signs folders
	// <nil>
}

// If a job's id changed between releases, the same command would sign its documents again.
func TestFrozenJobKeepsItsID(t *testing.T) {
	data, err := os.ReadFile("testdata/job-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	var job tasks.Job
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&job); err != nil || job.Validate() != nil {
		t.Fatal(err, job.Validate())
	}
	const want = "31abed6510f33e7bd1c75f0848c3eea6"
	job.Priority, job.Requester, job.Format = tasks.High, "another", "auto"
	if job.ID() != want {
		t.Errorf("got %s", job.ID())
	}
	job.SourceVersion = "replaced"
	if job.ID() == want {
		t.Error("another version of the source has the same id")
	}
	job.Version = tasks.Version + 1
	if fault.CodeOf(job.Validate()) != fault.NewerFormat {
		t.Errorf("got %v", job.Validate())
	}
}

func TestFrozenJobWithASealKeepsItsID(t *testing.T) {
	data, err := os.ReadFile("testdata/job-v2.json")
	if err != nil {
		t.Fatal(err)
	}
	var job tasks.Job
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&job); err != nil || job.Validate() != nil {
		t.Fatal(err, job.Validate())
	}
	if job.ID() != "65638104f093b25771c89a9de281714c" {
		t.Errorf("got %s", job.ID())
	}
	empty := job
	empty.Seal = &tasks.Seal{}
	job.Seal = nil
	if empty.ID() != job.ID() {
		t.Error("an empty seal changes the id")
	}
}

func TestFrozenJobWithAReferenceKeepsItsID(t *testing.T) {
	data, err := os.ReadFile("testdata/job-v2-reference.json")
	if err != nil {
		t.Fatal(err)
	}
	var job tasks.Job
	if err := json.Unmarshal(data, &job); err != nil || job.Validate() != nil {
		t.Fatal(err, job.Validate())
	}
	if job.ID() != "4796d7a7bf46321c03e397f75be15888" || !job.KeepVersion {
		t.Errorf("got %s for %+v", job.ID(), job)
	}
}
