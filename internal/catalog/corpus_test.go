package catalog

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
)

// TestCorpusOfCAdESAndJAdES compares what we find in other people's files with EU DSS's verdicts,
// which say only whether the cryptography holds. No file is named for its format here.
func TestCorpusOfCAdESAndJAdES(t *testing.T) {
	corpus := os.Getenv("CORPUS")
	if corpus == "" {
		t.Skip("set CORPUS to the folder of public files")
	}
	compared := 0
	for line := range strings.Lines(string(must.Get(os.ReadFile(filepath.Join(corpus, "european", "MANIFEST.tsv"))))) {
		columns := strings.Split(strings.TrimSpace(line), "\t")
		kind, name, _ := strings.Cut(columns[0], "/")
		if kind != formats.CAdES && kind != formats.JAdES {
			continue
		}
		compared++
		t.Run(name, func(t *testing.T) {
			file := must.Get(os.ReadFile(filepath.Join(corpus, "european", columns[0])))
			env, err := Parse(t.Context(), "file", bytes.NewReader(file), formats.ParseOptions{})
			if err != nil || env.Format != kind || len(env.Signatures) == 0 {
				t.Fatalf("got %+v, %v", env, err)
			}
			got, reason := verdict(t, env)
			if want := columns[len(columns)-1]; !strings.HasPrefix(want, got) {
				t.Errorf("got %s (%v), and DSS says %s", got, reason, want)
			}
		})
	}
	if compared == 0 {
		t.Fatal("the manifest lists no such files")
	}
}

// verdict spells its result as the manifest does. Whatever cannot be checked counts as broken.
func verdict(t *testing.T, env *formats.Envelope) (string, error) {
	check := func(s formats.Signature) error {
		if s.Err != nil {
			return s.Err
		}
		return s.Check(t.Context(), s.Certificate.PublicKey)
	}
	for _, sig := range env.Signatures {
		if err := check(sig); err != nil {
			return "broken (sig", err
		}
		for _, stamp := range slices.Concat(sig.Timestamps, sig.OtherTimestamps) {
			if err := check(stamp.Signature); err != nil {
				return "broken (timestamp", err
			}
		}
	}
	return "intact", nil
}
