package batch

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli/sheet"
	"github.com/signmill/signmill/tasks"
)

// ReadList returns a request for each row of a list. An empty cell keeps the value in defaults,
// and a relative path starts at the list's own folder.
func ReadList(file string, defaults tasks.Job) (requests []tasks.Job, err error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%w", err).WithHint("check --list")
	}
	rows, err := sheet.Read(data, "source")
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%s: %w", file, err)
	}
	if len(rows) == 0 {
		return nil, fault.New(fault.InvalidRequest, "%s lists no documents", file)
	}
	for _, row := range rows {
		request := defaults
		if err := fill(&request, row.Cells, filepath.Dir(file)); err != nil {
			return nil, fault.New(fault.InvalidRequest, "%s: line %d: %w", file, row.Line, err)
		}
		requests = append(requests, request)
	}
	return requests, nil
}

func fill(job *tasks.Job, cells map[string]string, dir string) error {
	certify := strconv.Itoa(job.Certify)
	columns := map[string]*string{
		"source": &job.Source, "to": &job.To, "name": &job.Name, "payload": &job.Payload,
		"profile": &job.Profile, "format": &job.Format, "level": &job.Level, "trust": &job.Trust, "purpose": &job.Purpose,
		"field": &job.Field, "certify": &certify, "reason": &job.Reason, "location": &job.Location, "contact": &job.Contact,
	}
	for _, name := range slices.Sorted(maps.Keys(cells)) {
		if columns[name] == nil {
			return fmt.Errorf("column %q is not one of %v; start its name with # to have it ignored", name, slices.Sorted(maps.Keys(columns)))
		}
		cell := cells[name]
		if isPath := name == "source" || name == "to" || name == "payload"; isPath && !remote(cell) && !filepath.IsAbs(cell) {
			cell = filepath.Join(dir, cell)
		}
		*columns[name] = cell
	}
	if cells["source"] == "" {
		return fmt.Errorf("its source is empty")
	}
	job.Format, job.Level = strings.ToLower(job.Format), strings.ToUpper(job.Level)
	number, err := strconv.ParseFloat(strings.Replace(certify, ",", ".", 1), 64) // spreadsheets write 2.0 or 2,0
	job.Certify = int(number)
	if err != nil || float64(job.Certify) != number {
		return fmt.Errorf("certify is %q, and must be 1, 2 or 3", certify)
	}
	return validate(*job)
}
