package manual

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

// help is what a program or one of its commands prints for --help.
type help struct{ command, text string }

var (
	listedCommand = regexp.MustCompile(`(?m)^  ([a-z][a-z0-9-]*(?: [a-z][a-z0-9-]*)*)(?:  |$)`)
	listedFlag    = regexp.MustCompile(`(?m)^  (?:-\w, |    )?(--[a-z0-9-]+).*\n(?: {8,}.*\n)*`)
)

// helps asks each program, and then each command that it lists.
func helps(t *testing.T) (all []help) {
	bin := teststack.Programs(t)
	ask := func(command string) string {
		words := strings.Fields(command)
		cmd := exec.Command(filepath.Join(bin, words[0]), append(words[1:], "--help")...)
		cmd.Env = []string{"COLUMNS=110"}
		text, err := cmd.Output()
		must.Succeed(t, err)
		all = append(all, help{command, string(text)})
		return string(text)
	}
	for _, program := range []string{"enqueue", "verify", "worker", "api", "ca"} {
		_, commands, _ := strings.Cut(ask(program), "\nCommands:\n")
		for _, match := range listedCommand.FindAllStringSubmatch(commands, -1) {
			ask(program + " " + match[1])
		}
	}
	return all
}

const commandsIntroduction = `# Commands

<!-- "make docs" writes this page from the programs' --help. -->

The [packages](install.md) put these programs on the PATH as signmill-enqueue and so on. The flags under a
program's name go with each of its commands. The exit status is 0 for success, 1 if a job failed or a check did
not accept, and 2 for a wrong command line or config.
`

func commandsPage(t *testing.T) string {
	page, shared := commandsIntroduction, ""
	for _, h := range helps(t) {
		heading, text := "###", h.text
		if !strings.Contains(h.command, " ") {
			heading, shared = "##", h.text
		} else {
			text = listedFlag.ReplaceAllStringFunc(text, func(entry string) string {
				if strings.Contains(shared, " "+listedFlag.FindStringSubmatch(entry)[1]) {
					return ""
				}
				return entry
			})
			text = strings.NewReplacer("Flags:\n\n", "Flags:\n", "\n\n\n", "\n\n").Replace(text)
		}
		text = strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(text), "Flags:"))
		page += fmt.Sprintf("\n%s %s\n\n```\n%s\n```\n", heading, h.command, text)
	}
	return page
}
