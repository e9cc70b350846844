package tsl

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Set is the lists in a folder that can be trusted. It never changes.
type Set struct {
	Skipped []string // each list that was left out, with the reason
	Digest  []byte   // over the lists in use

	ofLists   []*List          // the accepted lists of lists, oldest first
	countries map[string]*List // the newest of each
	byKey     map[string][]*service
	bySubject map[string][]*x509.Certificate
}

// Load reads the lists in a folder, whatever their names. listSigners replace the certificates of
// the Official Journal, if there are any. A bad list is skipped, and only a folder with no good one fails.
func Load(ctx context.Context, folder string, listSigners []*x509.Certificate) (*Set, error) {
	s, err := load(ctx, folder, anchorOf(listSigners))
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the trusted lists cannot be read: %w", err).WithHint("run verify lists update --to %s", folder)
	}
	if len(s.countries) == 0 {
		reasons := append([]string{folder + " holds no country's trusted list that can be used"}, s.Skipped[:min(len(s.Skipped), 3)]...)
		return nil, fault.New(fault.InvalidConfig, "%s", strings.Join(reasons, "; ")).
			WithHint("run verify lists update --to %s; for old lists or your own, name their signers with --list-signer", folder)
	}
	return s, nil
}

func load(ctx context.Context, folder string, from anchor) (*Set, error) {
	s := &Set{countries: map[string]*List{}}
	lists, err := s.readFolder(ctx, folder)
	if err != nil {
		return nil, err
	}
	var candidates []*List
	for _, list := range lists {
		if list.ofLists {
			candidates = append(candidates, list)
		}
	}
	s.ofLists = from.follow(candidates)
	top := s.top()
	for _, list := range candidates {
		if top == nil || list.Sequence > top.Sequence {
			s.skip(list.file, errSigner(list))
		}
	}
	for _, list := range lists {
		held := s.countries[list.Territory]
		switch {
		case list.ofLists:
		case !from.vouchesFor(top, list):
			s.skip(list.file, errSigner(list))
		case held == nil || list.Sequence > held.Sequence:
			s.countries[list.Territory] = list
		}
	}
	s.index()
	return s, nil
}

// top returns the newest accepted list of lists, or nil.
func (s *Set) top() *List {
	if len(s.ofLists) == 0 {
		return nil
	}
	return s.ofLists[len(s.ofLists)-1]
}

func (s *Set) skip(file string, reason error) {
	s.Skipped = append(s.Skipped, fmt.Sprintf("the trusted list %s is not used: %v", file, reason))
}

// readFolder returns the lists with intact signatures, and reads them on every core.
func (s *Set) readFolder(ctx context.Context, folder string) ([]*List, error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	lists := make([]*List, len(entries))
	failures := make([]error, len(entries))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			continue // such as a list that is being written
		}
		group.Go(func() error {
			lists[i], failures[i] = readFile(ctx, filepath.Join(folder, entry.Name()))
			return ctx.Err()
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i, failure := range failures {
		if failure != nil {
			s.skip(entries[i].Name(), failure)
		}
	}
	return slices.DeleteFunc(lists, func(l *List) bool { return l == nil }), nil
}

// readFile returns neither a list nor an error for any other kind of file.
func readFile(ctx context.Context, name string) (*List, error) {
	info, err := os.Stat(name)
	if err != nil || !info.Mode().IsRegular() || info.Size() > maxSize {
		return nil, err
	}
	data, err := os.ReadFile(name)
	if err != nil || !looksLikeList(data) {
		return nil, err
	}
	list, err := read(ctx, data)
	if err != nil {
		return nil, err
	}
	list.file = filepath.Base(name)
	return list, nil
}

func (s *Set) index() {
	s.byKey = map[string][]*service{}
	s.bySubject = map[string][]*x509.Certificate{}
	digest := sha256.New()
	for _, territory := range slices.Sorted(maps.Keys(s.countries)) {
		list := s.countries[territory]
		digest.Write(list.digest[:])
		for _, service := range list.services {
			for _, cert := range service.certificates {
				key := string(cert.RawSubjectPublicKeyInfo)
				s.byKey[key] = append(s.byKey[key], service)
				subject := nameKey(cert.RawSubject)
				s.bySubject[subject] = append(s.bySubject[subject], cert)
			}
		}
	}
	s.Digest = digest.Sum(nil)
}

// nameKey is the same for two spellings of a name that differ only in string types and case.
func nameKey(name []byte) string { return strings.ToLower(certs.Name(name)) }

// Issuers returns the listed certificates that have the name of a certificate's issuer.
func (s *Set) Issuers(cert *x509.Certificate) []*x509.Certificate {
	return s.bySubject[nameKey(cert.RawIssuer)]
}

// Lists reports whether this very certificate is in a list, and so can end a chain.
func (s *Set) Lists(cert *x509.Certificate) bool {
	return slices.ContainsFunc(s.bySubject[nameKey(cert.RawSubject)], cert.Equal)
}
