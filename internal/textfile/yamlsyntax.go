package textfile

import (
	"bytes"
	"fmt"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

var (
	parserPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)
	keyOfLine    = regexp.MustCompile(`^[ -]*([\w.-]+):`)
)

// slips are the usual causes of a syntax error, as patterns of one line. One that lingers
// makes the parser fail only on a later line.
var slips = []struct {
	pattern *regexp.Regexp
	lingers bool
	cause   string
}{
	{regexp.MustCompile(`^ *\t`), true, "is indented with a tab, and YAML takes only spaces"},
	{regexp.MustCompile("^[ -]*([\\w.-]+:)?\u00a0"), true, "has a no-break space, which YAML does not take for a space"},
	{regexp.MustCompile("^```"), false, "is a Markdown fence; remove it"},
	{regexp.MustCompile(`^ *[\w-]+:[^\s/]`), true, "needs a space after the colon"},
	{regexp.MustCompile(`^[ -]*[\w.-]+: +("[^"]*|'[^']*)$`), true, "opens a quote that it does not close"},
	{regexp.MustCompile(`^[ -]*[\w.-]+: +([*@%]|[^\s"'{[#][^#]*: |\{[^{}]*\} *[^\s#])`), false, "has a value that needs quotes around it"},
}

// explainSyntax names the line of a syntax error, the key there, and the cause if it is a usual one.
func explainSyntax(text []byte, err error) error {
	lines := bytes.SplitAfter(text, []byte("\n"))
	parse := func(n int) error { return yaml.Unmarshal(bytes.Join(lines[:n], nil), new(yaml.Node)) }

	// The parser names the start of a block, or no line at all. So find the first line with which
	// the text has this error.
	failing := sort.Search(len(lines), func(n int) bool {
		again := parse(n)
		return again != nil && again.Error() == err.Error()
	})
	name := func(n int) string {
		if key := keyOfLine.FindSubmatch(lines[n-1]); key != nil {
			return fmt.Sprintf("line %d (%s)", n, key[1])
		}
		return fmt.Sprint("line ", n)
	}
	const lookBack = 50
	for n := failing; n > max(0, failing-lookBack); n-- {
		for _, slip := range slips {
			if (n == failing || slip.lingers) && slip.pattern.Match(lines[n-1]) {
				return fmt.Errorf("%s %s", name(n), slip.cause)
			}
		}
		if n < failing && parse(n-1) == nil && !isBlank(lines[n-1]) {
			break // all above this line is sound
		}
	}
	problem := parserPrefix.ReplaceAllString(err.Error(), "")
	for _, sign := range []string{"expected key", "expected '-' indicator", "not allowed in this context"} {
		if strings.HasSuffix(problem, sign) {
			return fmt.Errorf("%s does not fit the lines above it; check its indentation", name(failing))
		}
	}
	return fmt.Errorf("%s: %s", name(failing), problem)
}

// isBlank reports whether a line is empty or only a comment.
func isBlank(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) == 0 || line[0] == '#'
}
