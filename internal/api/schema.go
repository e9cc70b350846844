package api

import (
	"maps"
	"net/url"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/fault"
)

// This file closes the gaps between what huma describes and what it accepts.

// completeDescription says that any operation may answer with a problem, and that an optional
// field of a request may be null, as many clients send it.
func completeDescription(spec *huma.OpenAPI) {
	schemas := spec.Components.Schemas
	problem := &huma.Response{Description: "Error", Content: map[string]*huma.MediaType{
		"application/problem+json": {Schema: schemas.Schema(reflect.TypeFor[Problem](), true, "")},
	}}
	for _, op := range operationsOf(spec) {
		op.Responses["default"] = problem
		if op.RequestBody == nil || op.RequestBody.Content["application/json"] == nil {
			continue
		}
		allowNulls(schemas, schemas.SchemaFromRef(op.RequestBody.Content["application/json"].Schema.Ref))
	}
	allowNulls(schemas, schemas.Map()["SourceOptions"])
}

func allowNulls(schemas huma.Registry, object *huma.Schema) {
	for name, field := range object.Properties {
		if slices.Contains(object.Required, name) {
			continue
		}
		if field.Ref != "" { // a reference has no type of its own to add null to
			inline := *schemas.SchemaFromRef(field.Ref)
			inline.Description = field.Description + " See " + path.Base(field.Ref) + "."
			field = &inline
			object.Properties[name] = field
			allowNulls(schemas, field)
		}
		field.Nullable = true
		if field.Enum != nil && !slices.Contains(field.Enum, nil) {
			field.Enum = append(field.Enum, nil)
		}
	}
}

func operationsOf(spec *huma.OpenAPI) (operations []*huma.Operation) {
	for _, route := range slices.Sorted(maps.Keys(spec.Paths)) {
		for _, op := range []*huma.Operation{spec.Paths[route].Post, spec.Paths[route].Get} {
			if op != nil {
				operations = append(operations, op)
			}
		}
	}
	return operations
}

// checkQuery refuses what huma would ignore: an unknown option, an empty one or a second value.
// Neither "lvl=B-LT" nor "level=" from an unset variable may lower a signature's level in silence.
func checkQuery(op *huma.Operation, rawQuery string) error {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return fault.New(fault.InvalidRequest, "the query cannot be read: %w", err).WithHint("join options with &, and percent-encode their values")
	}
	var known, objects []string
	for _, p := range op.Parameters {
		if p.In == "query" {
			known = append(known, p.Name)
		}
		if p.Style == "deepObject" {
			objects = append(objects, p.Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		object, member, _ := strings.Cut(name, "[") // as in values[contract]
		isMember := slices.Contains(objects, object) && strings.HasSuffix(member, "]")
		if !isMember && !slices.Contains(known, name) {
			return fault.New(fault.InvalidRequest, "query.%.64s is not known", name).WithHint("the options of this request are %v", known)
		}
		if len(query[name]) > 1 {
			return fault.New(fault.InvalidRequest, "query.%.64s is given more than once", name).WithHint("join a list with commas")
		}
	}
	for _, p := range op.Parameters {
		values, s := query[p.Name], p.Schema
		if p.In != "query" || len(values) == 0 {
			continue
		}
		freeText := s.Type == huma.TypeString && s.Enum == nil && s.Format == ""
		if values[0] == "" && (!freeText || !regexp.MustCompile(s.Pattern).MatchString("")) {
			return fault.New(fault.InvalidRequest, "query.%s is empty", p.Name).WithHint("give it a value, or leave it out")
		}
	}
	return nil
}
