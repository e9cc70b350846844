package api

import (
	"encoding/json"
	"reflect"
	"sync"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/tasks"
)

// SourceOptions is one of a batch's sources, with the settings in which it differs from the batch.
type SourceOptions struct {
	Source        string `json:"source" maxLength:"1100"`
	Name          string `json:"name,omitempty" maxLength:"900" doc:"The output's path under to; by default the source's base name."`
	Reference     string `json:"reference,omitempty" maxLength:"200"`
	To            string `json:"to,omitempty" maxLength:"1100"`
	Profile       string `json:"profile,omitempty" maxLength:"64"`
	Format        string `json:"format,omitempty" maxLength:"64"`
	Level         string `json:"level,omitempty" enum:"B-B,B-T,B-LT,B-LTA"`
	Trust         string `json:"trust,omitempty" maxLength:"64"`
	Purpose       string `json:"purpose,omitempty" maxLength:"200"`
	Payload       string `json:"payload,omitempty" maxLength:"1100"`
	Field         string `json:"field,omitempty" maxLength:"500"`
	Certify       int    `json:"certify,omitempty" minimum:"0" maximum:"3"`
	Reason        string `json:"reason,omitempty" maxLength:"500"`
	Location      string `json:"location,omitempty" maxLength:"500"`
	Contact       string `json:"contact,omitempty" maxLength:"500"`
	Series        string `json:"series,omitempty" maxLength:"200"`
	SeriesVersion int64  `json:"series_version,omitempty" minimum:"0"`
	Seal          *Seal  `json:"seal,omitempty" doc:"Its fields replace those of the batch's seal one by one."`
	Nonce         string `json:"nonce,omitempty" maxLength:"200"`
}

// BatchSource is written as an address, or as a [SourceOptions] object.
type BatchSource struct{ SourceOptions }

// Schema implements huma.SchemaProvider. The choice is described to clients but hidden from huma,
// which would only say that a faulty source matches neither form. UnmarshalJSON says why.
func (BatchSource) Schema(registry huma.Registry) *huma.Schema {
	forms := []*huma.Schema{{Type: huma.TypeString}, registry.Schema(reflect.TypeFor[SourceOptions](), true, "")}
	return &huma.Schema{Extensions: map[string]any{"oneOf": forms}}
}

var sourceSchemas = sync.OnceValue(func() huma.Registry {
	registry := huma.NewMapRegistry("#/components/schemas/", huma.DefaultSchemaNamer)
	allowNulls(registry, registry.Schema(reflect.TypeFor[SourceOptions](), false, ""))
	return registry
})

// UnmarshalJSON reads and validates either form.
func (s *BatchSource) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		return json.Unmarshal(data, &s.Source)
	}
	var value any
	if err := json.Unmarshal(data, &value); err != nil {
		return err
	}
	var found huma.ValidateResult
	path := huma.NewPathBuffer(nil, 0)
	path.Push("sources[]")
	huma.Validate(sourceSchemas(), sourceSchemas().Map()["SourceOptions"], path, huma.ModeWriteToServer, value, &found)
	if len(found.Errors) > 0 {
		return found.Errors[0]
	}
	return json.Unmarshal(data, &s.SourceOptions)
}

// MarshalJSON writes the shorter form, so that both have one fingerprint under an Idempotency-Key.
func (s BatchSource) MarshalJSON() ([]byte, error) {
	if s.SourceOptions == (SourceOptions{Source: s.Source}) {
		return json.Marshal(s.Source)
	}
	return json.Marshal(s.SourceOptions)
}

// sourceJob returns the job for one of a batch's sources. Its settings replace the batch's one by
// one, within a seal too.
func (c *caller) sourceJob(shared Work, source BatchSource) (tasks.Job, error) {
	var work Work
	for _, layer := range []any{shared, source.SourceOptions} {
		text, err := json.Marshal(layer)
		if err != nil {
			return tasks.Job{}, err
		}
		if err := json.Unmarshal(text, &work); err != nil {
			return tasks.Job{}, err
		}
	}
	return c.job(work, tasks.Job{Source: source.Source, Name: source.Name})
}
