package plan

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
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
// The tagged fields of a job's seal are options too, and so is each of its values.

// ValuePrefix starts the name of an option that is one of a seal's values, as in "value.contract".
const ValuePrefix = "value."

// option is one tagged field of a job.
type option struct {
	name   string // as in JSON
	target string
	value  reflect.Value
}

// optionFields lists the tagged fields of a job, and then those of its seal.
var optionFields = [][]optionField{taggedFields[tasks.Job](), taggedFields[tasks.Seal]()}

type optionField struct {
	name, target string
	index        int
}

func taggedFields[T any]() (fields []optionField) {
	for field := range reflect.TypeFor[T]().Fields() {
		target, tagged := field.Tag.Lookup("option")
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if tagged {
			fields = append(fields, optionField{name, target, field.Index[0]})
		}
	}
	return fields
}

// optionsOf first gives the job a seal of its own, since copies of a job share theirs.
func optionsOf(job *tasks.Job) iter.Seq[option] {
	seal := *cmp.Or(job.Seal, &tasks.Seal{})
	seal.Values = maps.Clone(seal.Values)
	job.Seal = &seal
	return func(yield func(option) bool) {
		for i, holder := range []any{job, job.Seal} {
			for _, field := range optionFields[i] {
				if !yield(option{field.name, field.target, reflect.ValueOf(holder).Elem().Field(field.index)}) {
					return
				}
			}
		}
	}
}

// OptionNames lists the names of a job's options, apart from those that start with [ValuePrefix].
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
			values[o.name] = fmt.Sprint(reflect.Indirect(o.value).Interface())
		}
	}
	for name, text := range job.Seal.Values {
		values[ValuePrefix+name] = text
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
	if _, given := values["page"]; given && job.Seal.Page == 0 {
		return errors.New("page is 0, and must count from 1, or from -1 for the last")
	}
	for key, text := range values {
		name, isValue := strings.CutPrefix(key, ValuePrefix)
		if !isValue {
			continue
		}
		if job.Seal.Values == nil {
			job.Seal.Values = map[string]string{}
		}
		job.Seal.Values[name] = text
	}
	if job.Seal.IsZero() {
		job.Seal = nil
	}
	return nil
}

// plainNumber undoes a decimal comma and a typographic minus sign, as spreadsheets write them.
var plainNumber = strings.NewReplacer(",", ".", "\u2212", "-")

func (o option) set(text string) error {
	if o.value.Kind() == reflect.Pointer {
		o.value.Set(reflect.New(o.value.Type().Elem()))
		o.value = o.value.Elem()
	}
	if o.value.Kind() == reflect.String {
		o.value.SetString(text)
		return nil
	}
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil && o.value.CanInt() {
		o.value.SetInt(whole)
		return nil
	}
	number, err := strconv.ParseFloat(plainNumber.Replace(text), 64)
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
			field = field.FieldByName(name)
		}
		field.Set(o.value)
	}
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
