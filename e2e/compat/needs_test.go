package compat

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/internal/testkit/must"
)

// checkout is the top folder. Tests start in their package's, and a subject may leave it.
var checkout = must.Get(filepath.Abs("../.."))

// A need is something to install, as the arguments of scripts/compat-install.
type need []string

// debian needs packages of the system.
func debian(packages ...string) need { return append(need{"debian"}, packages...) }

// pypi needs a virtual environment of this name, with requirements such as "ministack==1.5.33".
func pypi(name string, requirements ...string) need {
	return append(need{"pypi", name}, requirements...)
}

// conda needs an environment of this name, with packages from conda-forge such as "vault=2.0.1".
func conda(name string, packages ...string) need { return append(need{"conda", name}, packages...) }

// tool returns the path of a program in the environment that [pypi] or [conda] has named.
func tool(environment, program string) string {
	return filepath.Join(checkout, ".tools", "compat", environment, "bin", program)
}

func install(needs []need) error {
	for _, n := range needs {
		output, err := exec.Command(filepath.Join(checkout, "scripts", "compat-install"), n...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("cannot install %s: %s", strings.Join(n, " "), lastLine(output, err))
		}
	}
	return nil
}

// lastLine returns what a failed command said last.
func lastLine(output []byte, err error) string {
	text := strings.TrimSpace(string(output))
	if text == "" {
		return err.Error()
	}
	return text[strings.LastIndex(text, "\n")+1:]
}
