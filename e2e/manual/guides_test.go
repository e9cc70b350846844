package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

var codeBlock = regexp.MustCompile("(?ms)^```(\\w*)(?: title=\"([^\"]+)\")?\n(.*?)^```$")

// TestGuides follows each guide under "worker dev". A block with a title is a file, the sh
// blocks are one script, and the lines of a text block must be in the output of the block before
// it, where … stands for anything. The page on keys goes on where the guide to tokens ends.
func TestGuides(t *testing.T) {
	checkout, err := filepath.Abs(root)
	must.Succeed(t, err)
	guides, err := os.ReadDir(root + "/docs/guides")
	must.Succeed(t, err)
	for _, guide := range guides {
		if guide.Name() == "keys.md" {
			continue
		}
		t.Run(guide.Name(), func(t *testing.T) {
			t.Parallel()
			// A guide that fails may leave a worker in the background.
			dir, script, expected := t.TempDir(), "exec 2>&1; trap 'kill $! $worker 2>/dev/null || true' EXIT\n", []string{""}
			page := read(t, "docs/guides/"+guide.Name())
			if guide.Name() == "token.md" {
				page += read(t, "docs/guides/keys.md")
			}
			for _, block := range codeBlock.FindAllStringSubmatch(page, -1) {
				switch language, name, text := block[1], block[2], block[3]; {
				case name != "":
					must.Succeed(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
					must.Succeed(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
				case language == "sh":
					script, expected = script+"printf '\\f'\n"+text, append(expected, "")
				case language == "text":
					expected[len(expected)-1] += text
				default:
					t.Fatalf("this block would go untested:\n%s", text)
				}
			}
			cmd := exec.Command(filepath.Join(teststack.Programs(t), "worker"), "dev", "--", "sh", "-ec", script)
			cmd.Dir, cmd.Stderr = dir, t.Output()
			cmd.Env = append(os.Environ(), "CHECKOUT="+checkout)
			output, err := cmd.Output()
			if err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			for i, printed := range strings.Split(string(output), "\f") {
				for line := range strings.Lines(expected[i]) {
					pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(strings.Fields(line), " ")), "…", ".*")
					if !regexp.MustCompile(`(?m)^\s*` + strings.ReplaceAll(pattern, " ", `\s+`) + `\s*$`).MatchString(printed) {
						t.Errorf("the guide shows\n%sbut its commands print\n%s", line, printed)
					}
				}
			}
		})
	}
}
