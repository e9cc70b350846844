package console_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

const hostile = `<img src=x onerror=alert(1)>"'&amp;` + "\u202efdp.pdf"

// One browser goes through it all, by keyboard alone but for the drops.
func TestConsole(t *testing.T) {
	chromium := findChromium(t)
	stack := teststack.StartWith(t, fmt.Sprintf(`
tenants: {shop: {profiles: [es256], trust: [default], sources: ["s3://documents/shop/"], destinations: ["s3://documents/shop-out/"]}}
api: {tokens: {shop: {sha256: %q, tenant: shop, scopes: [submit, read]}}}`, config.TokenDigest("shop")))
	b := open(t, chromium, stack.Getenv("SIGNMILL_API"))

	b.enter("token", "wrong")
	b.sees("That token is not known")
	b.enter("token", stack.Getenv("SIGNMILL_TOKEN"))
	b.sees("No batches yet", "No job has ended yet")
	b.until("document.cookie === '' && localStorage.length === 0")

	followAndRetry(b, stack)
	signed := signAndVerify(b)

	b.press("Audit log")
	b.sees("Find a document")
	b.enter("digest", fmt.Sprintf("%X  signed.pdf", sha256.Sum256(signed)))
	b.sees("Sign job’s output", "Verify job’s input", "timestamped ")
	proof := save(b, "Proof of entry", "contract.pdf.proof.json")
	if verdict, err := stack.Command("verify", "proof", proof, write(b, "contract.pdf", signed)).CombinedOutput(); err != nil {
		t.Errorf("verify proof says: %s", verdict)
	}
	b.do(chromedp.SetUploadFiles(chromedp.ID("hashed"), []string{write(b, "stranger", []byte("never signed"))}))
	b.sees("Not in the log")

	b.press("Workers and keys")
	b.sees("Signmill Development es256", "The audit log", "0 of 8 in use")

	fitsAPhone(b)
	followsTheColourScheme(b)

	b.press("Sign out")
	b.sees("Sign in to Signmill")
	b.until("sessionStorage.length === 0")
	b.enter("token", "shop")
	b.sees("Tenant shop", "shop-order.pdf")
	b.lacks("Workers and keys", "Audit log", "Quarterly", "onerror", "Retry")
}

func followAndRetry(b tab, stack *teststack.Stack) {
	client := stack.Client(b.T)
	job := func(key string) tasks.Job {
		return tasks.Job{Operation: tasks.Sign, Source: "s3://documents/" + key, To: "s3://documents/shop-out/"}
	}
	put := func(key string) {
		b.check(stack.Store.Put(b.ctx, store.Ref{Bucket: "documents", Key: key}, sample.Invoice{}.PDF(), store.CreateOptions{}))
	}
	put("in/first.pdf")
	put("shop/shop-order.pdf")
	order := job("shop/shop-order.pdf")
	order.Tenant = "shop"
	_, err := client.Submit(b.ctx, order)
	b.check(err)
	batch, err := client.NewBatch(b.ctx, "", "Quarterly <b>run</b>")
	b.check(err)
	_, err = batch.Add(b.ctx, job("in/first.pdf"))
	b.check(err)
	b.sees("Quarterly <b>run</b>", "1 of 1", "shop-order.pdf")

	b.reach("Cancel Quarterly")
	_, err = batch.Add(b.ctx, job("in/"+hostile), job("in/late.pdf"))
	b.check(err)
	b.sees("3 of 3 · 2 failed")
	b.until("document.activeElement.innerText === 'Cancel'") // the update has left the focus alone
	b.until("document.querySelector('.chart rect.bad:not([height=\"0\"])')")
	b.check(batch.Seal(b.ctx))

	b.press("Failures")
	b.sees("2 failed jobs, with 1 cause", "Source not found", strings.ReplaceAll(hostile, "\u202e", "\ufffd"))
	put("in/" + hostile)
	put("in/late.pdf")
	b.press("Retry all 2")
	b.sees("Queued 2 jobs again", "No failures")
	b.press("Overview")
	b.until("document.querySelector('.batch rect.good').getAttribute('width') === '100%'")
}

// save presses a button that downloads a file, and returns the file's path.
func save(b tab, button, name string) string {
	downloads := b.TempDir()
	_, err := chromedp.CallBrowser(b.ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: downloads, EventsEnabled: new(true)})
	b.check(err)
	progress := chromedp.BrowserEvents(b.ctx, browser.DownloadProgress)
	b.press(button)
	for event, err := range progress {
		b.check(err)
		if event.State != "inProgress" {
			break
		}
	}
	return filepath.Join(downloads, name)
}

func signAndVerify(b tab) (signed []byte) {
	download := func(name string) string {
		b.until("document.querySelector('[aria-live] > :first-child button.primary')")
		b.reach("verify")
		return save(b, "Download", name)
	}

	b.press("Sign and verify")
	b.sees("Drop files to sign")
	b.drop("sign", write(b, "contract.pdf", sample.Invoice{Number: 7}.PDF()))
	path := download("contract.pdf")
	if verdict, _ := exec.Command("pdfsig", "-nocert", path).CombinedOutput(); !strings.Contains(string(verdict), "Signature is Valid") {
		b.Fatalf("pdfsig says: %s", verdict)
	}
	b.reach("verify")
	b.do(chromedp.SetUploadFiles(chromedp.ID("verify"), []string{path}))
	b.sees("Accepted", "Signmill Development default", "the whole document")

	b.drop("sign", write(b, "order.json", []byte(`{"total":1}`)))
	b.sees("order.json")
	b.drop("verify", download("order.json.jws"), write(b, "order.json", []byte(`{"total":2}`)))
	b.sees("Rejected")

	b.drop("sign", write(b, hostile, []byte("%PDF-1.7 cut short")))
	b.sees("Failed", "<img src=x")
	b.until("!document.querySelector('#page img')")
	signed, err := os.ReadFile(path)
	b.check(err)
	return signed
}

func fitsAPhone(b tab) {
	for _, page := range [][2]string{
		{"Overview", "Quarterly"}, {"Failures", "1 failed job"}, {"Sign and verify", "Drop files to sign"},
		{"Audit log", "Find a document"}, {"Workers and keys", "0 of 8 in use"},
	} {
		b.press(page[0])
		b.sees(page[1])
		b.inspect(page[0])
	}
}

func followsTheColourScheme(b tab) {
	const brightness = `(name => getComputedStyle(document.body)[name].match(/\d+/g).slice(0, 3).reduce((sum, n) => sum + n / 3, 0))`
	for _, scheme := range [][3]string{{"dark", "color", "backgroundColor"}, {"light", "backgroundColor", "color"}} {
		b.prefer(scheme[0])
		b.until(script(brightness+"(%s) > 200 && "+brightness+"(%s) < 60", scheme[1], scheme[2]))
	}
}

func write(b tab, name string, data []byte) string {
	path := filepath.Join(b.TempDir(), name)
	b.check(os.WriteFile(path, data, 0o600))
	return path
}
