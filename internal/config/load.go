package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/textfile"
)

// Load reads and checks a config file.
func Load(path string) (*Config, error) {
	if path == "" {
		return nil, fault.New(fault.InvalidConfig, "no config file is named").
			WithHint("pass --config or set SIGNMILL_CONFIG; to try Signmill without one, use: worker dev -- COMMAND")
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "%w", err).WithHint("check --config and SIGNMILL_CONFIG")
	}
	c := &Config{Path: path}
	err = textfile.DecodeYAML(data, c)
	if c.Version > Version {
		return nil, fault.New(fault.NewerFormat, "%s has version %d, and this release reads up to %d", path, c.Version, Version).
			WithHint("upgrade Signmill")
	}
	if err == nil {
		c.outline = readOutline(data)
		c.setDefaults()
		err = c.validate()
	}
	if err != nil {
		return nil, c.invalid(err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	resolvePaths(reflect.ValueOf(c), dir, false)
	for _, profile := range c.Profiles {
		profile.PDF.Cache = new(sync.Map)
	}
	return c, nil
}

// invalid returns what is wrong with the file as an error for its writer.
func (c *Config) invalid(err error) error {
	return fault.New(fault.InvalidConfig, "%s: %w", c.Path, err).WithHint("docs/configuration.md describes every key")
}

// resolvePaths makes every path in v absolute. A path is a field that is named …File or …Files,
// or is tagged config:"path".
func resolvePaths(v reflect.Value, dir string, isPath bool) {
	switch v.Kind() {
	case reflect.Pointer:
		resolvePaths(v.Elem(), dir, isPath)
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				named := strings.HasSuffix(field.Name, "File") || strings.HasSuffix(field.Name, "Files")
				resolvePaths(value, dir, named || field.Tag.Get("config") == "path")
			}
		}
	case reflect.Slice:
		for i := range v.Len() {
			resolvePaths(v.Index(i), dir, isPath)
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			settable := reflect.New(value.Type()).Elem()
			settable.Set(value)
			resolvePaths(settable, dir, isPath)
			v.SetMapIndex(key, settable)
		}
	case reflect.String:
		path := v.String()
		if isPath && path != "" && !filepath.IsAbs(path) && !strings.HasPrefix(path, "pkcs11:") {
			v.SetString(filepath.Join(dir, path))
		}
	}
}
