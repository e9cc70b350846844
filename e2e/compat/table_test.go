package compat

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
)

// A result is a subject's finished row.
type result struct {
	subject
	cells map[string]cell
	rest  cell // stands for the steps that cells lacks
	broke bool // the subject's process failed, perhaps outside any step
}

// tables prints a table for each title, in the order of the titles.
func tables(results []result) string {
	byTitle := map[string][]result{}
	for _, r := range results {
		byTitle[r.table] = append(byTitle[r.table], r)
	}
	var text strings.Builder
	for _, title := range slices.Sorted(maps.Keys(byTitle)) {
		text.WriteString("\n" + table(title, byTitle[title]))
	}
	return text.String()
}

// table has a column for each step that any of its rows has, and the reasons below it.
func table(title string, rows []result) string {
	var columns, notes []string
	for _, r := range rows {
		for _, step := range r.steps {
			if !slices.Contains(columns, step) {
				columns = append(columns, step)
			}
		}
	}
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s\t%s\n", title, strings.Join(columns, "\t"))
	for _, r := range rows {
		line := []string{r.name}
		if r.broke {
			line[0] += " (FAILED)"
		}
		for _, step := range columns {
			c := r.cell(step)
			shown := string(c.Outcome)
			if c.Reason != "" {
				note := r.name + ": " + c.Reason
				if !slices.Contains(notes, note) {
					notes = append(notes, note)
				}
				shown += fmt.Sprintf(" [%d]", slices.Index(notes, note)+1)
			}
			line = append(line, shown)
		}
		fmt.Fprintln(w, strings.Join(line, "\t"))
	}
	_ = w.Flush() // a strings.Builder does not fail
	for i, note := range notes {
		fmt.Fprintf(&text, "[%d] %s\n", i+1, note)
	}
	return text.String()
}

func (r result) cell(step string) cell {
	if !slices.Contains(r.steps, step) {
		return cell{Outcome: "-"}
	}
	if c, ok := r.cells[step]; ok {
		return c
	}
	return r.rest
}

func TestAnAbsentServerIsShownAsNotRun(t *testing.T) {
	steps := []string{"start", "sign"}
	got := tables([]result{
		{subject: subject{table: "Token", name: "here", steps: steps}, cells: map[string]cell{
			"start": {Outcome: works},
			"sign":  {Outcome: refused, Reason: "no EdDSA"},
		}},
		{subject: subject{table: "Token", name: "absent", steps: steps}, rest: cell{Outcome: notRun, Reason: "not installed"}},
	})
	const want = `
Token   start        sign
here    works        refused [1]
absent  not run [2]  not run [2]
[1] here: no EdDSA
[2] absent: not installed
`
	if got != want {
		t.Errorf("got%swant%s", got, want)
	}
}
