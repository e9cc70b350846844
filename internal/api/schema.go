package api

import (
	"maps"
	"net/url"
	"reflect"
	"slices"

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
		body := schemas.SchemaFromRef(op.RequestBody.Content["application/json"].Schema.Ref)
		for name, field := range body.Properties {
			if !slices.Contains(body.Required, name) {
				field.Nullable = true
				if field.Enum != nil {
					field.Enum = append(field.Enum, nil)
				}
			}
		}
	}
}

func operationsOf(spec *huma.OpenAPI) (operations []*huma.Operation) {
	for _, path := range slices.Sorted(maps.Keys(spec.Paths)) {
		for _, op := range []*huma.Operation{spec.Paths[path].Post, spec.Paths[path].Get} {
			if op != nil {
				operations = append(operations, op)
			}
		}
	}
	return operations
}

// checkQuery refuses what huma would pass over: "level=" from an unset variable must not lower
// a signature's level without a word, nor a second value go unread.
func checkQuery(op *huma.Operation, query url.Values) error {
	for _, p := range op.Parameters {
		values, s := query[p.Name], p.Schema
		if p.In != "query" || len(values) == 0 {
			continue
		}
		if len(values) > 1 {
			return fault.New(fault.InvalidRequest, "query.%s is given more than once", p.Name).WithHint("join a list with commas")
		}
		if freeText := s.Type == huma.TypeString && s.Enum == nil && s.Pattern == "" && s.Format == ""; values[0] == "" && !freeText {
			return fault.New(fault.InvalidRequest, "query.%s is empty", p.Name).WithHint("give it a value, or leave it out")
		}
	}
	return nil
}
