package console_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of each page: light, dark and narrow")

// tab is a page in headless Chromium.
type tab struct {
	*testing.T
	ctx context.Context
}

func findChromium(t *testing.T) string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatal("the console's test needs Chromium; run: scripts/require chromium")
	}
	t.Skip("the console is not tested, since there is no chromium on the PATH")
	return ""
}

// open fails the test if the page throws, or breaks its content security policy.
func open(t *testing.T, chromium, url string) tab {
	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(chromium), chromedp.Headless, chromedp.DisableGPU, chromedp.NoFirstRun, chromedp.WindowSize(1280, 900),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // it cannot start as root otherwise
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	}
	for _, name := range []string{"disable-quic", "disable-background-networking", "disable-component-update", "disable-sync", "disable-dev-shm-usage"} {
		options = append(options, chromedp.Flag(name, true))
	}
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, stopTab := chromedp.NewContext(ctx)
	messages, read := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(read)
		for m, err := range messages {
			if err != nil {
				return
			} else if !strings.HasPrefix(m.Text, "Failed to load resource") && m.Type != "debug" { // refusals are provoked
				t.Errorf("the browser says: %v", m)
			}
		}
	}()
	t.Cleanup(func() { stopTab(); stopBrowser(); <-read })
	b := tab{t, ctx}
	b.do(chromedp.Navigate(url))
	return b
}

func (b tab) check(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b tab) do(actions ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	b.check(chromedp.Do(b.ctx, actions...))
}

// script fills a script's %s with values, as JSON.
func script(format string, values ...any) string {
	for i, value := range values {
		values[i], _ = json.Marshal(value)
	}
	return fmt.Sprintf(format, values...)
}

func eval[T any](b tab, expression string) T {
	b.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	b.check(err)
	return value
}

// until waits for an expression to hold, across reloads too.
func (b tab) until(expression string) {
	b.Helper()
	tick := time.NewTicker(25 * time.Millisecond)
	defer tick.Stop()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); <-tick.C {
		if holds, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")")); holds {
			return
		}
	}
	b.Fatalf("never %s; the page reads:\n%s", expression, eval[string](b, "document.body.innerText"))
}

func (b tab) sees(texts ...string) {
	b.Helper()
	for _, text := range texts {
		b.until(script("document.body.innerText.includes(%s)", text))
	}
}

func (b tab) lacks(texts ...string) {
	b.Helper()
	for _, text := range texts {
		if page := eval[string](b, "document.body.innerText"); strings.Contains(page, text) {
			b.Errorf("the page shows %q:\n%s", text, page)
		}
	}
}

// reach presses Tab or Shift+Tab until the focus is on the control with this label, text or id.
func (b tab) reach(name string) {
	b.Helper()
	const shift = 8 // the modifier's bit in the DevTools protocol
	const side = `(name => {
		const named = e => e.id === name || e.matches('a, button, summary, select') && (e.ariaLabel ?? (e.labels?.[0] ?? e).innerText).startsWith(name);
		const focused = document.activeElement;
		if (named(focused)) return 'here';
		const later = e => focused.compareDocumentPosition(e) & Node.DOCUMENT_POSITION_FOLLOWING;
		return [...document.querySelectorAll('body *')].some(e => named(e) && later(e)) ? 'later' : 'earlier';
	})(%s)`
	for range 200 {
		switch eval[string](b, script(side, name)) {
		case "here":
			return
		case "later":
			b.do(chromedp.KeyEvent(kb.Tab))
		default:
			b.do(chromedp.KeyEvent(kb.Tab, chromedp.KeyModifiers(shift)))
		}
	}
	b.Fatalf("the keyboard cannot reach %q", name)
}

func (b tab) press(name string) {
	b.Helper()
	b.reach(name)
	b.do(chromedp.KeyEvent(kb.Enter))
}

func (b tab) enter(field, text string) {
	b.Helper()
	b.until(script("document.getElementById(%s).checkVisibility()", field))
	b.reach(field)
	_, err := chromedp.Call(b.ctx, input.InsertText, input.InsertTextParams{Text: text})
	b.check(err)
	b.do(chromedp.KeyEvent(kb.Enter))
}

// drop drags files from outside the browser onto an element.
func (b tab) drop(id string, files ...string) {
	b.Helper()
	at := eval[[]float64](b, script("(e => (e.scrollIntoView(), [e.getBoundingClientRect().x + 9, e.getBoundingClientRect().y + 9]))(document.getElementById(%s))", id))
	for _, step := range []input.DispatchDragEventType{"dragEnter", "dragOver", "drop"} {
		_, err := chromedp.Call(b.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{
			Type: step, X: at[0], Y: at[1], Data: &input.DragData{Items: []*input.DragDataItem{}, Files: files, DragOperationsMask: 1},
		})
		b.check(err)
	}
}

func (b tab) prefer(colourScheme string) {
	b.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: colourScheme}},
	})
	b.check(err)
}

// inspect fails the test if the page does not fit a phone. With -screenshots it also takes its pictures.
func (b tab) inspect(name string) {
	b.Helper()
	b.do(chromedp.EmulateViewport(360, 740))
	if width := eval[int](b, "document.documentElement.scrollWidth"); width > 360 {
		b.Errorf("%s is %d pixels wide in a window of 360", name, width)
	}
	b.photograph(name+"-narrow", "light")
	b.do(chromedp.EmulateViewport(1280, 900))
	b.photograph(name+"-dark", "dark")
	b.photograph(name+"-light", "light")
}

func (b tab) photograph(name, colourScheme string) {
	b.Helper()
	if *screenshots == "" {
		return
	}
	b.prefer(colourScheme)
	eval[bool](b, "scrollTo(0, 0), true")
	picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	b.check(err)
	b.check(os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o600))
}
