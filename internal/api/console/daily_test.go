package console_test

import (
	"archive/zip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

// desk is a tab, with the stack behind it.
type desk struct {
	tab
	stack  *teststack.Stack
	client *tasks.Client
}

func (d desk) put(key string, data []byte) {
	d.Helper()
	d.check(d.stack.Store.Put(d.ctx, store.Ref{Bucket: "documents", Key: key}, data, store.CreateOptions{Overwrite: true}))
}

func signing(key string) tasks.Job {
	return tasks.Job{Operation: tasks.Sign, Source: "s3://documents/" + key, To: "s3://documents/sealed/"}
}

func (d desk) submit(job tasks.Job) (id string) {
	d.Helper()
	id, err := d.client.Submit(d.ctx, job)
	d.check(err)
	return id
}

func (d desk) wait(id string) tasks.Result {
	d.Helper()
	result, err := d.client.Wait(d.ctx, id)
	d.check(err)
	return result
}

// search uses the box that every page has, by its shortcut.
func (d desk) search(text string) {
	d.Helper()
	// One event, as from a keyboard. chromedp.KeyEvent would type the slash even if the page has taken the key.
	_, err := chromedp.Call(d.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: "keyDown", Key: "/", Text: "/"})
	d.check(err)
	d.until("document.activeElement.id === 'query'")
	d.enter("query", text)
	d.sees("For " + strings.TrimSpace(text))
}

// An operator's second day, by keyboard alone but for the drops.
func TestDailyWork(t *testing.T) {
	chromium := findChromium(t)
	stack := teststack.StartWith(t, fmt.Sprintf(`
tenants: {shop: {profiles: [default], sources: ["s3://documents/shop/"], destinations: ["s3://documents/sealed/"]}}
api: {tokens: {shop: {sha256: %q, tenant: shop, scopes: [submit, read]}}}`, config.TokenDigest("shop")))
	d := desk{open(t, chromium, stack.Getenv("SIGNMILL_API")), stack, stack.Client(t)}
	d.enter("token", stack.Getenv("SIGNMILL_TOKEN"))
	d.sees("No batches yet")

	id := whatHappenedToThisFile(d)
	batch := pageAndDismiss(d)
	pauseAndResume(d)
	afterRedisHasForgotten(d, batch)

	// A tenant finds none of that, even with its address.
	d.press("Sign out")
	d.sees("Sign in to Signmill")
	d.enter("token", "shop")
	d.sees("Tenant shop")
	for _, text := range []string{"invoice-0142.pdf", "order #77/ü", id} {
		d.search(text)
		d.sees("Nothing found")
	}
	eval[string](d.tab, script("location.hash = %s", "#job/"+id))
	d.sees("There is no job")
	d.lacks("invoice-0142", "Loading")
	d.search("held.json")
	d.sees("With this file name")
}

func whatHappenedToThisFile(d desk) (id string) {
	invoice := sample.Invoice{Number: 142}.PDF()
	d.put("in/invoice-0142.pdf", []byte("%PDF-1.7 cut short"))
	job := signing("in/invoice-0142.pdf")
	job.Reference, job.Level = "order #77/ü", "B-T"
	id = d.wait(d.submit(job)).ID

	d.search(" Invoice-0142.PDF ")
	d.sees("With this file name", "malformed_document")
	d.press("invoice-0142.pdf")
	d.sees("Failed on", "Malformed document", "order #77/ü")
	d.lacks("Download for an auditor")
	d.inspect("job-failed")

	d.put("in/invoice-0142.pdf", invoice)
	d.press("Retry invoice-0142.pdf")
	d.sees("Signed on", "Failed: malformed_document", "PAdES B-T")
	d.press("Log entry")
	d.sees(`"error_code": "malformed_document"`)
	signed := save(d.tab, "Download the output", "invoice-0142.pdf")
	proof := save(d.tab, "Proof of logging", "invoice-0142.pdf.proof.json")
	if verdict, err := d.stack.Command("verify", "proof", proof, signed).CombinedOutput(); err != nil {
		d.Errorf("verify proof says: %s", verdict)
	}
	d.audit(save(d.tab, "Download for an auditor", "invoice-0142.pdf.evidence.zip"))
	d.sees(`"error_code": "malformed_document"`) // the updates since have left the entry open
	d.inspect("job")

	for text, heading := range map[string]string{"order #77/ü": "With this reference", id: "The job with this id", d.wait(id).OutputSHA256: "With this content"} {
		d.search(text)
		d.sees(heading, "invoice-0142.pdf")
	}
	d.drop("page", write(d.tab, "renamed.pdf", invoice))
	d.sees("For renamed.pdf", "With this content", "invoice-0142.pdf")
	d.do(chromedp.SetUploadFiles(chromedp.ID("sought"), []string{write(d.tab, "invoice-0142.pdf", []byte("another"))}))
	d.sees("share only its name")
	d.lacks("With this content")
	d.inspect("search")
	return id
}

// audit unpacks an auditor's download, and runs its commands with no config.
func (d desk) audit(path string) {
	d.Helper()
	files, err := zip.OpenReader(path)
	d.check(err)
	defer files.Close()
	dir := d.TempDir()
	d.check(os.CopyFS(dir, files))
	readme, err := os.ReadFile(filepath.Join(dir, "README.txt"))
	d.check(err)
	commands := slices.DeleteFunc(strings.Split(string(readme), "\n"), func(line string) bool { return !strings.HasPrefix(line, "    verify ") })
	if len(commands) != 2 {
		d.Errorf("README.txt reads:\n%s", readme)
	}
	for _, command := range commands {
		cmd := exec.Command("sh", "-c", command)
		cmd.Dir = dir
		cmd.Env = []string{"HOME=" + d.TempDir(), "PATH=" + filepath.Dir(d.stack.Command("verify").Path)}
		if output, err := cmd.CombinedOutput(); err != nil {
			d.Errorf("%s: %s", command, output)
		}
	}
}

// readAll turns a list's pages to its end, and counts the different links that start with a prefix.
func (d desk) readAll(prefix string) int {
	d.Helper()
	seen := map[string]bool{}
	for page := 1; ; page++ {
		d.sees(fmt.Sprint("Page ", page))
		for _, link := range eval[[]string](d.tab, script("[...document.querySelectorAll('#page a')].map(a => a.hash).filter(hash => hash.startsWith(%s))", prefix)) {
			seen[link] = true
		}
		if eval[bool](d.tab, "document.querySelector('.pager button:last-child').ariaDisabled === 'true'") {
			return len(seen)
		}
		d.press("Older")
	}
}

func pageAndDismiss(d desk) (batchID string) {
	const missing = 23
	batch, err := d.client.NewBatch(d.ctx, "", "December")
	d.check(err)
	d.put("in/present.json", []byte("{}"))
	jobs := []tasks.Job{signing("in/present.json")}
	for n := range missing {
		jobs = append(jobs, signing(fmt.Sprintf("in/missing-%02d.json", n)))
	}
	_, err = batch.Add(d.ctx, jobs...)
	d.check(err)
	d.check(batch.Seal(d.ctx))
	for n := range 21 {
		_, err := d.client.NewBatch(d.ctx, "", fmt.Sprint("Week ", n))
		d.check(err)
	}

	d.press("Batches")
	if n := d.readAll("#batch/"); n != 22 {
		d.Errorf("%d batches are listed", n)
	}
	d.inspect("batches")
	d.press("December")
	d.sees("24 of 24 jobs ended")
	if n := d.readAll("#job/"); n != missing+1 {
		d.Errorf("the batch lists %d jobs", n)
	}
	d.inspect("batch")
	d.press("Succeeded")
	d.until("document.querySelectorAll('tbody tr').length === 1")
	d.sees("present.json")
	eval[bool](d.tab, "history.back(), true")
	d.sees("Page 2, the last")
	d.search(batch.ID)
	d.sees("The batch with this id", "December")

	d.press("Jobs")
	if n := d.readAll("#job/"); n != missing+2 {
		d.Errorf("%d jobs are listed", n)
	}
	d.inspect("jobs")
	eval[string](d.tab, "document.getElementById('day').value = '2001-02-03'")
	d.press("Show")
	d.sees("none for that day")

	d.press("Failures")
	d.sees("23 failed jobs")
	d.inspect("failures")
	d.press("See all 23")
	if n := d.readAll("#job/"); n != missing {
		d.Errorf("%d failures are listed", n)
	}
	d.inspect("cause")
	d.press("Dismiss missing-")
	d.sees("Dismissed missing-")
	d.press("All causes")
	d.sees("22 failed jobs")
	eval[bool](d.tab, "window.confirm = () => true, true")
	d.press("Dismiss all 22")
	d.sees("Dismissed 22 jobs", "No failures")
	return batch.ID
}

func pauseAndResume(d desk) {
	d.put("shop/held.json", []byte("{}"))
	d.put("in/free.json", []byte("{}"))
	d.press("Overview")
	d.sees("Pause all")
	d.press("Pause all")
	d.sees("Paused: all jobs")
	free := d.submit(signing("in/free.json"))
	d.reach("Tenant")
	d.do(chromedp.KeyEvent(kb.ArrowDown))
	d.sees("Pause shop")
	d.press("Pause shop")
	d.sees("Paused: the jobs of shop")
	order := signing("shop/held.json")
	order.Tenant = "shop"
	held := d.submit(order)
	d.inspect("paused")

	d.press("Resume all jobs")
	d.wait(free)
	d.search("held.json")
	d.press("held.json")
	d.sees("Waiting since", "Paused: the jobs of shop")
	d.press("Resume the jobs of shop")
	d.wait(held)
	d.sees("Signed on")
	d.lacks("Paused:")
}

func afterRedisHasForgotten(d desk, batchID string) {
	d.check(exec.Command("redis-cli", "-u", d.stack.Config.Redis.URL, "flushall").Run())
	d.search("invoice-0142.pdf")
	d.sees("Nothing found for tenant shop")
	d.reach("Tenant")
	d.do(chromedp.KeyEvent(kb.ArrowUp))
	d.sees("With this file name")
	d.press("invoice-0142.pdf")
	d.sees("Signed on", "The queue has forgotten this job", "Failed: malformed_document", "Download for an auditor")

	d.search(batchID)
	d.sees("In the batch with this id")
	if n := d.readAll("#job/"); n != 24 {
		d.Errorf("the log lists %d jobs of the batch", n)
	}
	d.press("missing-")
	d.sees("Source not found")
	d.lacks("Retry")
	d.press(batchID)
	d.sees("Any jobs below are from the audit log", "Page 1")
}

func TestSchedulesArchivesAndWebhooks(t *testing.T) {
	chromium := findChromium(t)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGone) }))
	defer receiver.Close()
	stack := teststack.StartWith(t, `
allow_hosts: ["`+receiver.Listener.Addr().String()+`"]
api: {webhooks: {erp: {url: "`+receiver.URL+`", secret: {command: "echo MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="}}}}
schedules:
  nightly: {cron: "@every 2s", operation: archive, source: "s3://documents/vault/", to: "s3://documents/records/"}
  yearly: {cron: "@yearly", zone: Europe/Berlin, operation: extend, level: B-LTA, source: "s3://documents/sealed/", to: "s3://documents/lta/"}`)
	d := desk{tab: open(t, chromium, stack.Getenv("SIGNMILL_API")+"/#schedules"), stack: stack}
	d.put("vault/2026/ledger.txt", []byte("ledger"))
	d.enter("token", stack.Getenv("SIGNMILL_TOKEN"))
	d.sees("@yearly (Europe/Berlin)", "none has ended yet", "1 succeeded", "1 unchanged", "First renewal", "· nightly")
	d.inspect("schedules")

	d.press("Last run over s3://documents/vault/")
	d.sees("name one of its objects")
	d.enter("object", "absent.txt")
	d.sees("vault/absent.txt is not in the store")
	d.inspect("archive")
	eval[string](d.tab, "document.getElementById('object').value = 's3://documents/vault/2026/ledger.txt'")
	d.audit(save(d.tab, "Download for an auditor", "ledger.txt.evidence.zip"))

	d.press("Webhooks")
	d.sees("erp", "none in the last 35 days")
	request, err := http.NewRequestWithContext(d.ctx, http.MethodPost, stack.Getenv("SIGNMILL_API")+"/v1/sign?name=order.json&webhook=erp", strings.NewReader("{}"))
	d.check(err)
	request.Header.Set("Authorization", "Bearer "+stack.Getenv("SIGNMILL_TOKEN"))
	response, err := http.DefaultClient.Do(request)
	d.check(err)
	d.check(response.Body.Close())
	d.sees("Failed", "HTTP 410")
	d.inspect("webhooks")
	d.press("job.succeeded")
	d.sees("order.json", "Signed on")
}
