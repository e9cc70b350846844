package pades_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testtsa"
)

// eachPublicFile runs a test on each file of the corpus, with its line of the manifest.
func eachPublicFile(t *testing.T, test func(t *testing.T, file []byte, manifest string)) {
	root := os.Getenv("CORPUS")
	if root == "" {
		t.Skip("CORPUS does not name a folder of public files")
	}
	manifest, err := os.ReadFile(filepath.Join(root, "pdf", "MANIFEST.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(manifest)), "\n")[1:] {
		name, _, _ := strings.Cut(line, "\t")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			file, err := os.ReadFile(filepath.Join(root, "pdf", name))
			if err != nil {
				t.Fatal(err)
			}
			test(t, file, line)
		})
	}
}

func stated(manifest, pattern string) string {
	if found := regexp.MustCompile(pattern).FindStringSubmatch(manifest); found != nil {
		return found[1]
	}
	return ""
}

func TestPublicFilesAreSignedOrRightlyRefused(t *testing.T) {
	eachPublicFile(t, func(t *testing.T, input []byte, manifest string) {
		opts := formats.PDFOptions{Password: stated(manifest, `test password: (\w+)`)}
		switch {
		case opts.Password != "":
			refused(t, input, formats.PDFOptions{}, fault.PasswordRequired, "password")
		case strings.Contains(manifest, "DocMDP P=1"), strings.Contains(manifest, "refuse with not_permitted"):
			refused(t, input, opts, fault.NotPermitted, "")
			return
		}
		earlier, _ := strconv.Atoi(stated(manifest, `intact:(\d+)`))
		once := sign(t, input, opts)
		if !strings.Contains(manifest, "DocMDP") {
			opts.Seal = &formats.Seal{Page: -1}
		}
		accepted(t, input, sign(t, once, opts), opts.Password, earlier+2)
	})
}

// The higher levels would fetch from the addresses in the certificates.
func TestPublicFilesGetATimestamp(t *testing.T) {
	opts := testtsa.New(t).Options(formats.BT)
	eachPublicFile(t, func(t *testing.T, input []byte, manifest string) {
		if strings.Contains(manifest, "password") {
			return
		}
		output := extend(t, input, opts)
		if _, err := verify(t, output, ""); err != nil {
			t.Error(err)
		}
		for _, s := range parse(t, output, "").Signatures {
			if !s.Level.Includes(formats.BT) {
				t.Errorf("%s is at %s", s.Name, s.Level)
			}
		}
	})
}

func TestPublicSignaturesAgreeWithTheManifest(t *testing.T) {
	eachPublicFile(t, func(t *testing.T, file []byte, manifest string) {
		env := parse(t, file, stated(manifest, `test password: (\w+)`))
		want, _ := strconv.Atoi(stated(manifest, `intact:(\d+)`))
		if stamps := strings.Count(manifest, "(document timestamp)"); len(env.Signatures) != want || len(env.Timestamps) != stamps {
			t.Errorf("found %d signatures and %d timestamps, want %d and %d", len(env.Signatures), len(env.Timestamps), want, stamps)
		}
		if level := stated(manifest, `^signed/pades-(b-\w+)`); level != "" && !strings.EqualFold(string(env.Signatures[0].Level), level) {
			t.Errorf("the level is %s", env.Signatures[0].Level)
		}
		for _, s := range everySignature(env) {
			if s.Err != nil {
				t.Fatalf("%s: %v", s.Name, s.Err)
			}
			if err := s.Check(t.Context(), s.Certificate.PublicKey); err != nil && s.Algorithm != "RSA-SHA1" {
				t.Errorf("%s: %v", s.Name, err)
			}
			if _, err := s.Coverage(t.Context()); err != nil {
				t.Errorf("%s: %v", s.Name, err)
			}
		}
	})
}
