package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

// results is performance.json, from which the page's tables and chart are drawn. It lets a run of
// some rows leave the others as they are.
type results struct {
	Machine string              `json:"machine"`
	Rows    map[string][]figure `json:"rows"`
}

// publish puts a row's figures into the docs. Those of another machine are dropped.
func publish(docs, name string, figures []figure) error {
	base := filepath.Join(docs, "performance")
	var all results
	data, err := os.ReadFile(base + ".json")
	if err == nil {
		err = json.Unmarshal(data, &all)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if here := machine(); all.Machine != here {
		all = results{here, map[string][]figure{}}
	}
	all.Rows[name] = figures
	data, err = json.MarshalIndent(all, "", " ")
	if err != nil {
		return err
	}
	page, err := os.ReadFile(base + ".md")
	if err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(base+".json", append(data, '\n'), 0o644),
		os.WriteFile(base+".md", []byte(all.fill(string(page))), 0o644),
		os.WriteFile(base+".svg", []byte(chart(all.figures())), 0o644))
}

func (r results) figures() (all []figure) {
	for _, row := range rows() {
		all = append(all, r.Rows[row.name]...)
	}
	return all
}

// fill replaces what lies between <!-- NAME --> and <!-- end --> in the page.
func (r results) fill(page string) string {
	parts := map[string]string{
		"results": "Measured on " + r.Machine + ".\n\n| Work | Signmill | Beside | Ratio | Target |\n|---|---|---|---|---|\n",
		"costs":   "| Cost | Measured |\n|---|---|\n",
	}
	for _, f := range r.figures() {
		if f.isCost() {
			parts["costs"] += f.line() + "\n"
		} else {
			parts["results"] += f.line() + "\n"
		}
	}
	for name, text := range parts {
		marked := regexp.MustCompile(`(?s)<!-- ` + name + ` -->.*?<!-- end -->`)
		page = marked.ReplaceAllLiteralString(page, "<!-- "+name+" -->\n"+text+"\n<!-- end -->")
	}
	return page
}

func machine() string {
	model := runtime.GOARCH
	if name, ok := procField("/proc/cpuinfo", "model name"); ok {
		model = name
	}
	memory := procKiB("/proc/meminfo", "MemTotal") / (1 << 20)
	return fmt.Sprintf("%d cores (%s) with %.0f GiB, Linux and Go %s", runtime.NumCPU(), model, memory, strings.TrimPrefix(runtime.Version(), "go"))
}
