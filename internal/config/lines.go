package config

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/textfile"
)

// outline holds what decoding a file loses: the line of each key, and its value as it was written.
// Keys are written as in messages, such as profiles.default.keys[0].uri.
type outline struct {
	lines  map[string]int
	values map[string]*yaml.Node
}

// readOutline takes a file that has been decoded without an error.
func readOutline(data []byte) outline {
	o := outline{lines: map[string]int{}, values: map[string]*yaml.Node{}}
	var root yaml.Node
	if err := textfile.DecodeYAML(data, &root); err == nil && len(root.Content) > 0 {
		o.add("", root.Content[0])
	}
	return o
}

func (o outline) add(key string, node *yaml.Node) {
	o.values[key] = node
	switch node.Kind {
	case yaml.SequenceNode:
		for i, item := range node.Content {
			below := fmt.Sprintf("%s[%d]", key, i)
			o.lines[below] = item.Line
			o.add(below, item)
		}
	case yaml.MappingNode:
		o.addKeys(key, node)
	}
}

// addKeys adds a mapping's own keys, and then those from a "<<" that it does not override.
func (o outline) addKeys(key string, mapping *yaml.Node) {
	var merged *yaml.Node
	for i := 0; i < len(mapping.Content); i += 2 {
		name, value := mapping.Content[i], mapping.Content[i+1]
		below := strings.TrimPrefix(key+"."+name.Value, ".")
		if name.ShortTag() == "!!merge" {
			merged = value
		} else if o.values[below] == nil {
			o.lines[below] = name.Line
			o.add(below, value)
		}
	}
	if merged != nil && merged.Kind == yaml.MappingNode { // an alias is outlined where its anchor is
		o.addKeys(key, merged)
	}
}

// isEmpty reports whether a key is written with no value.
func (o outline) isEmpty(key string) bool {
	return o.values[key] != nil && o.values[key].ShortTag() == "!!null"
}

// isFraction reports whether a key's value is written as a number that is not whole.
func (o outline) isFraction(key string) bool {
	var number float64
	return o.values[key] != nil && o.values[key].Decode(&number) == nil && number != math.Trunc(number)
}

// locate adds a line number to a problem, whose text starts with its key. For a key that the file
// leaves out, it gives the line of the nearest section above it.
func (o outline) locate(problem error) error {
	key, _, _ := strings.Cut(problem.Error(), " ")
	key = strings.TrimSuffix(key, ":")
	for key != "" {
		if line, found := o.lines[key]; found {
			return fmt.Errorf("line %d: %w", line, problem)
		}
		key = key[:max(0, strings.LastIndexAny(key, ".["))]
	}
	return problem
}

// join makes one error of problems, each with its line. It returns nil if there are none.
func (o outline) join(found problems) error {
	var located []error
	for _, problem := range found {
		located = append(located, o.locate(problem))
	}
	return errors.Join(located...)
}
