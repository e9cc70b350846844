// Package progress shows on standard error how far a run over many documents has come: as a bar
// on a terminal, and as a line every few seconds elsewhere.
package progress

import (
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

const lineEvery = 5 * time.Second

// Meter counts results. It is safe for concurrent use.
type Meter struct {
	mu          sync.Mutex
	start       time.Time
	total, done int
	bar         *progressbar.ProgressBar
	shared      bool // results go to the bar's terminal
}

// Start returns a meter whose clock runs.
func Start() *Meter { return &Meter{start: time.Now()} }

// Expect says that there will be at least this many results.
func (m *Meter) Expect(total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if total <= m.total {
		return
	}
	m.total = total
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return
	}
	if m.bar != nil {
		m.bar.ChangeMax(total)
	}
	if m.bar == nil || m.bar.IsFinished() {
		throttle := 50 * time.Millisecond
		m.shared = term.IsTerminal(int(os.Stdout.Fd()))
		if m.shared {
			throttle = 0 // each result wipes the bar, so each must draw it again
		}
		m.bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(os.Stderr),
			progressbar.OptionShowCount(), progressbar.OptionShowIts(), progressbar.OptionSetItsString("docs"),
			progressbar.OptionThrottle(throttle), progressbar.OptionClearOnFinish(), progressbar.OptionSetWidth(30))
	}
}

// Count counts one result, which print may write to standard output.
func (m *Meter) Count(print func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.shared {
		m.clear()
	}
	err := print()
	m.done++
	if m.bar != nil {
		_ = m.bar.Set(m.done)
	}
	return err
}

// Watch reports progress until stop is called. When none is made, it prints what why returns.
func (m *Meter) Watch(why func() string) (stop func()) {
	m.say("")
	ticker, stopped := time.NewTicker(lineEvery), make(chan struct{})
	go func() {
		for before, said := 0, ""; ; {
			select {
			case <-stopped:
				return
			case <-ticker.C:
			}
			m.mu.Lock()
			done, total, drawn := m.done, m.total, m.bar != nil
			m.mu.Unlock()
			if done == before {
				if reason := why(); reason != said && reason != "" {
					said = reason
					m.say(reason + "\n")
				}
			} else if !drawn {
				rate := float64(done) / m.Elapsed().Seconds()
				left := time.Duration(float64(max(0, total-done)) / rate * float64(time.Second))
				m.say(fmt.Sprintf("%d of %d, %.0f a second, %s left\n", done, total, rate, left.Round(time.Second)))
			}
			before = done
		}
	}()
	return func() {
		ticker.Stop()
		close(stopped)
	}
}

// Elapsed returns the time since the start.
func (m *Meter) Elapsed() time.Duration { return time.Since(m.start) }

// End takes the bar away, and returns how many results were counted and how many expected.
func (m *Meter) End() (done, total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clear()
	m.bar = nil
	return m.done, m.total
}

// say writes text, and draws the bar below it.
func (m *Meter) say(text string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clear()
	fmt.Fprint(os.Stderr, text)
	if m.bar != nil {
		_ = m.bar.RenderBlank()
	}
}

func (m *Meter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}
