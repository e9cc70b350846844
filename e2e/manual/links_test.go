package manual

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

var (
	localLink   = regexp.MustCompile(`]\(([^):#]*)(?:#([^)]+))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation = regexp.MustCompile(`[^\w -]`)
)

func TestLinksLeadSomewhere(t *testing.T) {
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/guides/*.md"} {
		pages, err := filepath.Glob(filepath.Join(root, pattern))
		must.Succeed(t, err)
		for _, page := range pages {
			page = strings.TrimPrefix(page, root+"/")
			for _, link := range localLink.FindAllStringSubmatch(prose(t, page), -1) {
				target := page
				if link[1] != "" {
					target = path.Join(path.Dir(page), link[1])
				}
				if _, err := os.Stat(filepath.Join(root, target)); err != nil {
					t.Errorf("%s links to %s, which is not there", page, target)
				} else if link[2] != "" && !slices.Contains(anchors(t, target), link[2]) {
					t.Errorf("%s links to #%s, and %s has no such heading", page, link[2], target)
				}
			}
		}
	}
}

func prose(t *testing.T, page string) string {
	return codeBlock.ReplaceAllString(read(t, page), "")
}

func anchors(t *testing.T, page string) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return names
}
