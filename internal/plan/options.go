package plan

import (
	"fmt"
	"iter"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/tasks"
)

// A job's options are the fields of tasks.Job that have an "option" tag. This file is all that
// knows how to copy them, so tagging a field is enough to have it recorded in the audit log,
// repeated by a reissue, accepted as a list's column and passed to the format. The tag's value,
// if any, is the path of the field in formats.Options that the option sets, such as "PDF.Reason".

// option is one tagged field of a job.
type option struct {
	name   string // as in JSON
	target string
	value  reflect.Value
}

func optionsOf(job *tasks.Job) iter.Seq[option] {
	return func(yield func(option) bool) {
		for field, value := range reflect.ValueOf(job).Elem().Fields() {
			target, tagged := field.Tag.Lookup("option")
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if tagged && !yield(option{name, target, value}) {
				return
			}
		}
	}
}

// OptionNames lists the names of a job's options.
func OptionNames() (names []string) {
	for o := range optionsOf(&tasks.Job{}) {
		names = append(names, o.name)
	}
	slices.Sort(names)
	return names
}

// OptionValues returns the options that a job sets, as text by their names.
func OptionValues(job tasks.Job) map[string]string {
	values := map[string]string{}
	for o := range optionsOf(&job) {
		if !o.value.IsZero() {
			values[o.name] = fmt.Sprint(o.value.Interface())
		}
	}
	return values
}

// SetOptions is the reverse of [OptionValues]. It ignores names that are not options.
func SetOptions(job *tasks.Job, values map[string]string) error {
	for o := range optionsOf(job) {
		text, given := values[o.name]
		if !given {
			continue
		}
		if err := o.set(text); err != nil {
			return err
		}
	}
	return nil
}

func (o option) set(text string) error {
	if o.value.Kind() == reflect.String {
		o.value.SetString(text)
		return nil
	}
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil && o.value.CanInt() {
		o.value.SetInt(whole)
		return nil
	}
	number, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64) // spreadsheets write 2.0 or 2,0
	switch {
	case err != nil || math.IsNaN(number) || math.IsInf(number, 0):
		return fmt.Errorf("%s is %q, and must be a number", o.name, text)
	case o.value.CanFloat():
		o.value.SetFloat(number)
	case float64(int64(number)) == number:
		o.value.SetInt(int64(number))
	default:
		return fmt.Errorf("%s is %q, and must be a whole number", o.name, text)
	}
	return nil
}

// applyOptions replaces a profile's settings with the options that the job sets.
func applyOptions(job tasks.Job, opts *formats.Options) {
	for o := range optionsOf(&job) {
		if o.target == "" || o.value.IsZero() {
			continue
		}
		field := reflect.ValueOf(opts).Elem()
		for name := range strings.SplitSeq(o.target, ".") {
			field = ownCopy(field).FieldByName(name)
		}
		field.Set(o.value)
	}
}

// ownCopy returns the struct that a field holds. If the field is a pointer, it is first pointed at
// a copy, because the original belongs to the profile, which all jobs share.
func ownCopy(field reflect.Value) reflect.Value {
	if field.Kind() != reflect.Pointer {
		return field
	}
	copied := reflect.New(field.Type().Elem())
	if !field.IsNil() {
		copied.Elem().Set(field.Elem())
	}
	field.Set(copied)
	return copied.Elem()
}

// Fill copies into a job each field of a struct that has the name of one of the job's. The API's
// requests and the command line's flags are such structs.
func Fill(job *tasks.Job, from any) {
	source := reflect.ValueOf(from)
	for field, value := range reflect.ValueOf(job).Elem().Fields() {
		if given := source.FieldByName(field.Name); given.IsValid() {
			value.Set(given.Convert(field.Type))
		}
	}
}
