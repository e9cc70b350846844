package manual

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

// TestPromisesAreKept fails when something in the listing is gone or changed. Additions pass.
func TestPromisesAreKept(t *testing.T) {
	const listing = "e2e/manual/testdata/promises.txt"
	offered := slices.Concat(goAPI(t), routes(t))
	for _, line := range offered {
		if strings.Contains(line, "internal/") {
			t.Errorf("no other module can name a type in: %s", line)
		}
	}
	for _, h := range helps(t) {
		offered = append(offered, "command "+h.command)
		for _, flag := range listedFlag.FindAllStringSubmatch(h.text, -1) {
			if flag[1] != "--help" && flag[1] != "--version" || !strings.Contains(h.command, " ") {
				offered = append(offered, "flag "+h.command+" "+flag[1])
			}
		}
	}
	_, keys := configKeys()
	for key := range keys {
		offered = append(offered, "config "+key)
	}
	slices.Sort(offered)
	if *update {
		lines := slices.Concat(offered, strings.Split(strings.TrimSpace(read(t, listing)), "\n"))
		slices.Sort(lines)
		must.Succeed(t, os.WriteFile(filepath.Join(root, listing), []byte(strings.Join(slices.Compact(lines), "\n")+"\n"), 0o644))
	}
	for line := range strings.Lines(read(t, listing)) {
		if _, kept := slices.BinarySearch(offered, strings.TrimSpace(line)); !kept {
			t.Errorf("docs/compatibility.md promises this, and it is gone or changed: %s", line)
		}
	}
}

// routes has a line for each route, parameter and field in the API's own description.
func routes(t *testing.T) (lines []string) {
	response, err := http.Get("http://" + teststack.Start(t).Config.API.Listen + "/openapi.json")
	must.Succeed(t, err)
	defer response.Body.Close()
	var description struct {
		Paths      map[string]map[string]struct{ Parameters []struct{ In, Name string } }
		Components struct {
			Schemas map[string]struct{ Properties map[string]any }
		}
	}
	must.Succeed(t, json.NewDecoder(response.Body).Decode(&description))
	for path, methods := range description.Paths {
		for method, operation := range methods {
			route := "route " + strings.ToUpper(method) + " " + path
			lines = append(lines, route)
			for _, p := range operation.Parameters {
				if p.In != "path" {
					lines = append(lines, route+" "+p.In+":"+p.Name)
				}
			}
		}
	}
	for name, body := range description.Components.Schemas {
		for field := range body.Properties {
			lines = append(lines, "field "+name+"."+field)
		}
	}
	return lines
}
