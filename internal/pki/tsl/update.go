package tsl

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/netguard"
)

const (
	topFile   = "EU.xml"
	maxPivots = 50
)

// Outcome is what an update did with one list.
type Outcome struct {
	Territory string
	List      *List // the list that is now in use; nil if there is none
	Changed   bool
	Err       error // why an older list was kept, or none
}

// Update fetches the list of lists from an address, then its pivots and each country's list, and
// writes those that pass into a folder. A list that fails, or whose sequence number has fallen,
// leaves the one in the folder in use. The error is for the list of lists, without which nothing changes.
func Update(ctx context.Context, folder, address string, listSigners []*x509.Certificate) ([]Outcome, error) {
	from := anchorOf(listSigners)
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return nil, err
	}
	held, err := load(ctx, folder, from)
	if err != nil {
		return nil, err
	}
	top, pivots, err := fetchTop(ctx, address, from, held)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "the list of lists at %s cannot be used: %v", address, err).
			WithHint("the folder is unchanged; try again later, and if the Official Journal has named new signers, upgrade or give them with --list-signer")
	}
	for _, pivot := range pivots {
		if err := save(folder, fmt.Sprintf("EU-pivot-%d.xml", pivot.Sequence), pivot); err != nil {
			return nil, err
		}
	}
	if err := save(folder, topFile, top); err != nil {
		return nil, err
	}

	countries := slices.DeleteFunc(slices.Clone(top.pointers), func(p pointer) bool { return p.toItself || p.territory == top.Territory })
	outcomes := make([]Outcome, len(countries))
	var group sync.WaitGroup
	for i, p := range countries {
		group.Go(func() { outcomes[i] = updateCountry(ctx, folder, p, held.countries[p.territory]) })
	}
	group.Wait()
	first := Outcome{Territory: top.Territory, List: top, Changed: held.top() == nil || held.top().digest != top.digest}
	return append([]Outcome{first}, outcomes...), nil
}

// fetchTop returns the list of lists, and the pivots that lead to its signer.
func fetchTop(ctx context.Context, address string, from anchor, held *Set) (top *List, pivots []*List, err error) {
	top, err = fetch(ctx, address)
	if err != nil {
		return nil, nil, err
	}
	if !top.ofLists {
		return nil, nil, fmt.Errorf("it is %s", top)
	}
	// The pivots that are held count even if the new list leaves them out, so a retired key stays retired.
	candidates := slices.DeleteFunc(slices.Clone(held.ofLists), func(l *List) bool { return l.file == topFile })
	var missed []error
	for _, location := range pivotURLs(top, address, from) {
		pivot, err := fetch(ctx, location)
		if err != nil {
			missed = append(missed, fmt.Errorf("pivot %s: %w", location, err))
		} else if pivot.ofLists && pivot.Sequence <= top.Sequence {
			candidates = append(candidates, pivot)
		}
	}
	accepted := from.follow(append(candidates, top))
	if !slices.Contains(accepted, top) {
		return nil, nil, errors.Join(append([]error{errSigner(top)}, missed...)...)
	}
	if err := checkSequence(top, held.top()); err != nil {
		return nil, nil, err
	}
	return top, slices.DeleteFunc(accepted, func(l *List) bool { return l == top || l.file != "" }), nil
}

// pivotURLs returns the pivots that are newer than the anchor's notice. The list that names them is
// not yet trusted, so they must be on its own host.
func pivotURLs(top *List, address string, from anchor) (urls []string) {
	for _, notice := range top.notices {
		if from.journal && notice == journalNotice || len(urls) == maxPivots {
			break
		}
		if strings.HasSuffix(notice, ".xml") && hostOf(notice) == hostOf(address) {
			urls = append(urls, notice)
		}
	}
	return urls
}

func updateCountry(ctx context.Context, folder string, p pointer, held *List) Outcome {
	if held != nil && !p.signers.include(held.signer) {
		held = nil // its signer has been retired
	}
	list, err := fetch(ctx, p.url)
	switch {
	case err != nil:
		err = fmt.Errorf("%s: %w", p.url, err)
	case list.ofLists || list.Territory != p.territory:
		err = fmt.Errorf("%s holds %s", p.url, list)
	case !p.signers.include(list.signer):
		err = errSigner(list)
	default:
		err = checkSequence(list, held)
	}
	if err == nil {
		err = save(folder, p.territory+".xml", list)
	}
	if err != nil {
		return Outcome{Territory: p.territory, List: held, Err: err}
	}
	return Outcome{Territory: p.territory, List: list, Changed: held == nil || held.digest != list.digest}
}

// checkSequence refuses a replay of an older list, in which a withdrawn service would be good again.
func checkSequence(list, held *List) error {
	if held != nil && list.Sequence < held.Sequence {
		return fmt.Errorf("its sequence number has fallen from %d to %d", held.Sequence, list.Sequence)
	}
	return nil
}

func save(folder, name string, list *List) error {
	return durable.Replace(filepath.Join(folder, name), list.data, 0o644)
}

func hostOf(address string) string {
	parsed, err := url.Parse(address)
	if err != nil {
		return ""
	}
	return parsed.Host
}

// fetch takes an address that the user or a trusted list has named. Its host may therefore be a
// private one, or be reached through a proxy. A redirect to another host is guarded.
func fetch(ctx context.Context, address string) (*List, error) {
	client := netguard.Guard{AllowHosts: []string{hostOf(address)}, MaxRedirects: 5, MaxBytes: maxSize, Timeout: 2 * time.Minute}.Client()
	defer client.CloseIdleConnections()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %s", response.Status)
	}
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	list, err := read(ctx, data)
	if err != nil {
		return nil, err
	}
	list.data = data
	return list, nil
}
