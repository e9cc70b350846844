package batch

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli/sheet"
	"github.com/signmill/signmill/internal/plan"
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

// fill sets a job's fields from the cells of a row.
func fill(job *tasks.Job, cells map[string]string, dir string) error {
	if cells["source"] == "" {
		return errors.New("its source is empty")
	}
	if err := spreadSeal(cells); err != nil {
		return err
	}
	fields := map[string]*string{
		"source": &job.Source, "to": &job.To, "profile": &job.Profile, "format": &job.Format, "level": &job.Level, "reference": &job.Reference,
	}
	columns := slices.AppendSeq(plan.OptionNames(), maps.Keys(fields))
	slices.Sort(columns)
	for _, name := range slices.Sorted(maps.Keys(cells)) {
		if !slices.Contains(columns, name) && !strings.HasPrefix(name, plan.ValuePrefix) {
			return fmt.Errorf("column %q is not one of %v, nor value.NAME for a seal's text; start its name with # to have it ignored", name, columns)
		}
		isPath := name == "source" || name == "to" || name == "payload"
		if isPath && !remote(cells[name]) && !filepath.IsAbs(cells[name]) {
			cells[name] = filepath.Join(dir, cells[name])
		}
		if field := fields[name]; field != nil {
			*field = cells[name]
		}
	}
	if err := plan.SetOptions(job, cells); err != nil {
		return err
	}
	job.Format = strings.ToLower(job.Format)
	job.Level = strings.ToUpper(job.Level)
	checked := *job
	checked.To = cmp.Or(checked.To, "s3://destination/") // --suffix may yet supply it
	return validate(checked)
}

// spreadSeal replaces a "seal" object, which a JSON line may have as a job does, with its cells.
func spreadSeal(cells map[string]string) error {
	if !strings.HasPrefix(cells["seal"], "{") {
		return nil
	}
	var job tasks.Job
	decoder := json.NewDecoder(strings.NewReader(cells["seal"]))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&job.Seal); err != nil {
		return fmt.Errorf("its seal cannot be read: %w", err)
	}
	delete(cells, "seal")
	for name, text := range plan.OptionValues(job) {
		if cells[name] != "" {
			return fmt.Errorf("%s is given both in its seal and beside it", name)
		}
		cells[name] = text
	}
	return nil
}
