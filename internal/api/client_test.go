package api_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	signmill "github.com/signmill/signmill/client"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

func jsonNames(value any) (names []string) {
	for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name != "" && name != "-" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func TestClientHasTheServersFields(t *testing.T) {
	for _, pair := range [][2]any{
		{signmill.Job{}, api.JobRequest{}}, {signmill.Batch{}, api.BatchRequest{}}, {signmill.Seal{}, api.Seal{}},
		{signmill.Download{}, api.Download{}}, {signmill.Result{}, tasks.Result{}}, {signmill.BatchStatus{}, tasks.BatchStatus{}},
	} {
		if ours, servers := jsonNames(pair[0]), jsonNames(pair[1]); !slices.Equal(ours, servers) {
			t.Errorf("%T has %v, and %T has %v", pair[0], ours, pair[1], servers)
		}
	}
	ofBatch := []string{"hash", "overwrite", "priority", "tenant", "webhook"}
	own := slices.DeleteFunc(jsonNames(signmill.Source{}), func(name string) bool { return slices.Contains(ofBatch, name) })
	if servers := jsonNames(api.SourceOptions{}); !slices.Equal(own, servers) {
		t.Errorf("a source has %v in the client, and %v in the server", own, servers)
	}
}

func TestTheAPITakesEveryFormat(t *testing.T) {
	field, _ := reflect.TypeFor[api.Options]().FieldByName("Format")
	accepted := strings.Split(field.Tag.Get("enum"), ",")
	want := append(formats.Names(), formats.Auto)
	slices.Sort(accepted)
	slices.Sort(want)
	if !slices.Equal(accepted, want) {
		t.Errorf("the API takes %v, and the formats are %v", accepted, want)
	}
}

func TestGoClient(t *testing.T) {
	c, ctx := start(t, settings("", "")), t.Context()
	app := must.Get(signmill.New(c.stack.Getenv("SIGNMILL_API"), "a"))

	var signed, again, proof bytes.Buffer
	options := signmill.Options{Reference: "invoice 1", Level: "B-T"}
	first := must.Get(app.Sign(ctx, &signed, "1.pdf", bytes.NewReader(pdf(1)), options))
	second := must.Get(app.Sign(ctx, &again, "1.pdf", bytes.NewReader(pdf(1)), options))
	if second.ID != first.ID || !second.Reused || !bytes.Equal(signed.Bytes(), again.Bytes()) {
		t.Errorf("got %+v, then %+v", first, second)
	}
	file := c.file("1.pdf", signed.Bytes())
	c.validToPoppler(file)
	must.Do(app.Proof(ctx, &proof, first.ID))
	c.stack.Run(c, 0, "verify", "proof", c.file("1.proof", proof.Bytes()), file)
	if verified := must.Get(app.Verify(ctx, "1.pdf", bytes.NewReader(signed.Bytes()), signmill.Options{})); !verified.OK() {
		t.Errorf("got %+v", verified)
	}
	if _, err := app.Sign(ctx, &again, "cut.pdf", strings.NewReader("%PDF-1.7"), options); fault.CodeOf(err) != fault.MalformedDocument {
		t.Errorf("got %v", err)
	}
	if err := app.Pause(ctx, ""); fault.CodeOf(err) != fault.Forbidden {
		t.Errorf("got %v", err)
	}

	batch := signmill.Batch{Operation: "sign", Options: signmill.Options{To: "s3://documents/a/out/"}}
	source := must.Get(app.Upload(ctx, "", "data.json", strings.NewReader("{}")))
	for n := range 120 { // more than a page
		batch.Sources = append(batch.Sources, signmill.Source{Source: source, Name: fmt.Sprint(n), Options: signmill.Options{Reference: fmt.Sprint(n)}})
	}
	status := must.Get(app.WaitBatch(ctx, must.Get(app.SubmitBatch(ctx, batch))))
	references := map[string]bool{}
	for job, err := range app.Find(ctx, signmill.Query{Batch: status.ID}) {
		must.Do(err)
		references[job.Reference] = true
	}
	if status.Succeeded != 120 || len(references) != 120 {
		t.Errorf("got %+v, with %d references", status, len(references))
	}

	// An upload's address holds only what its digest says.
	c.refused(409, fault.SourceChanged, fmt.Sprintf("POST /v1/uploads?sha256=%x", sha256.Sum256([]byte("one"))), strings.NewReader("another"))
	c.put(strings.TrimPrefix(source, "s3://documents/"), []byte("planted"))
	if _, err := app.Upload(ctx, "", "data.json", strings.NewReader("{}")); fault.CodeOf(err) != fault.DestinationExists {
		t.Errorf("got %v", err)
	}
}
