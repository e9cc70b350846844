package manual

import (
	"bytes"
	"encoding/json"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
)

type schema = map[string]any

// describe returns the JSON Schema of a type, and notes each key below it in keys, by a path
// such as profiles.NAME.keys[].uri.
func describe(typ reflect.Type, path string, keys map[string]schema) schema {
	switch typ {
	case reflect.TypeFor[time.Duration]():
		return schema{"type": []string{"string", "integer"}, "pattern": `^(0|([0-9.]+(ns|us|µs|ms|s|m|h))+)$`, "maximum": 0}
	case reflect.TypeFor[time.Time]():
		return schema{"type": "string", "pattern": `^\d{4}-\d\d-\d\d`}
	case reflect.TypeFor[signing.Algorithm]():
		return schema{"enum": signing.All()}
	case reflect.TypeFor[formats.Level]():
		return schema{"enum": []formats.Level{formats.BB, formats.BT, formats.BLT, formats.BLTA}}
	}
	switch typ.Kind() {
	case reflect.Pointer:
		return describe(typ.Elem(), path, keys)
	case reflect.Slice:
		return schema{"type": "array", "items": describe(typ.Elem(), path+"[]", keys)}
	case reflect.Map:
		return schema{"type": "object", "additionalProperties": describe(typ.Elem(), path+".NAME", keys)}
	case reflect.String:
		return schema{"type": "string"}
	case reflect.Bool:
		return schema{"type": "boolean"}
	case reflect.Float64:
		return schema{"type": "number"}
	case reflect.Int, reflect.Int64, reflect.Uint:
		return schema{"type": "integer"}
	}
	properties := schema{}
	for field := range typ.Fields() {
		if name, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); field.IsExported() && name != "-" {
			key := strings.TrimPrefix(path+"."+name, ".")
			keys[key] = describe(field.Type, key, keys)
			properties[name] = keys[key]
		}
	}
	return schema{"type": "object", "properties": properties, "additionalProperties": false}
}

func configKeys() (whole schema, keys map[string]schema) {
	keys = map[string]schema{}
	return describe(reflect.TypeFor[config.Config](), "", keys), keys
}

var (
	quoted = regexp.MustCompile("`([^`]+)`")
	link   = regexp.MustCompile(`\[([^]]+)\]\(([a-z-]+\.md)[^)]*\)`)
)

// documentedKeys returns what docs/configuration.md says of each key that has a heading or a row.
func documentedKeys(t *testing.T) map[string]string {
	meanings, section := map[string]string{}, ""
	for line := range strings.Lines(read(t, "docs/configuration.md")) {
		if strings.HasPrefix(line, "##") {
			section = ""
			if name := quoted.FindStringSubmatch(line); name != nil {
				section = name[1] + "."
				meanings[container(section)] += ""
			}
		} else if cells := strings.Split(strings.Trim(line, "|\n"), "|"); strings.HasPrefix(line, "| `") {
			parent := "" // in "`keys[].token`, `uri`", the second name shares the first's
			for _, name := range quoted.FindAllStringSubmatch(cells[0], -1) {
				if dot := strings.LastIndex(name[1], "."); dot >= 0 {
					parent, name[1] = name[1][:dot+1], name[1][dot+1:]
				}
				meanings[section+parent+name[1]] = strings.TrimSpace(cells[len(cells)-1])
				if parent != "" { // a row for oidc.issuer also makes oidc known
					meanings[container(section+parent)] += ""
				}
			}
		}
	}
	return meanings
}

// container returns the key that a prefix such as "tokens.NAME." or "keys[]." lies in.
func container(prefix string) string {
	return regexp.MustCompile(`(\.NAME|\[])?\.$`).ReplaceAllString(prefix, "")
}

func configSchema(t *testing.T) string {
	whole, keys := configKeys()
	for key, meaning := range documentedKeys(t) {
		if keys[key] != nil && meaning != "" {
			keys[key]["description"] = link.ReplaceAllString(meaning, "$1")
		}
	}
	whole["$schema"], whole["title"] = "http://json-schema.org/draft-07/schema#", "Signmill's config"
	text, err := json.MarshalIndent(whole, "", "  ")
	must.Succeed(t, err)
	return string(text) + "\n"
}

// A key has a row of its own, or lies below a row and is named on that page or on one that the
// row links to.
func TestConfigPageHasEveryKeyAndNoOther(t *testing.T) {
	_, keys := configKeys()
	meanings := documentedKeys(t)
	for key := range meanings {
		if keys[key] == nil {
			t.Errorf("docs/configuration.md has %s, and the config does not", key)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		_, found := meanings[key]
		name := regexp.MustCompile("[`{ .]" + key[strings.LastIndex(key, ".")+1:] + "[`:]")
		for above, meaning := range meanings {
			if meaning != "" && (strings.HasPrefix(key, above+".") || strings.HasPrefix(key, above+"[]")) {
				found = found || name.MatchString(read(t, "docs/configuration.md"))
				for _, page := range link.FindAllStringSubmatch(meaning, -1) {
					found = found || name.MatchString(read(t, "docs/"+page[2]))
				}
			}
		}
		if !found {
			t.Errorf("docs/configuration.md does not lead to %s", key)
		}
	}
}

func TestSchemaAgreesWithTheLoader(t *testing.T) {
	compiled, err := jsonschema.NewCompiler().Compile(root + "/docs/config.schema.json")
	must.Succeed(t, err)
	validate := func(text string) error {
		var document any
		must.Succeed(t, yaml.Unmarshal([]byte(text), &document))
		data, err := json.Marshal(document)
		must.Succeed(t, err)
		document, err = jsonschema.UnmarshalJSON(bytes.NewReader(data))
		must.Succeed(t, err)
		return compiled.Validate(document)
	}
	examples, err := filepath.Glob(root + "/examples/config/*.yaml")
	must.Succeed(t, err)
	for _, path := range append(examples, root+"/internal/config/testdata/v1.yaml") {
		if _, err := config.Load(path); err != nil {
			t.Error(err)
		}
		if err := validate(read(t, strings.TrimPrefix(path, root))); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
	for _, bad := range []string{"stagin: s3://b/", "worker: {drain: soon}", "worker: {drain: 5}", "algorithms: [none]", "tokens: {t: {pin: '1234'}}"} {
		if validate(bad) == nil {
			t.Errorf("the schema takes %s", bad)
		}
	}
}
