package config

import (
	"errors"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/textfile"
)

// outline holds what decoding a file loses: the line of each key, and which keys have no value.
// Keys are written as in messages, such as profiles.default.keys[0].uri.
type outline struct {
	lines map[string]int
	empty map[string]bool
}

// readOutline takes a file that has been decoded without an error.
func readOutline(data []byte) outline {
	o := outline{lines: map[string]int{}, empty: map[string]bool{}}
	var root yaml.Node
	if err := textfile.DecodeYAML(data, &root); err == nil && len(root.Content) > 0 {
		o.add("", root.Content[0])
	}
	return o
}

func (o outline) add(key string, node *yaml.Node) {
	o.empty[key] = node.ShortTag() == "!!null"
	switch node.Kind {
	case yaml.SequenceNode:
		for i, item := range node.Content {
			below := fmt.Sprintf("%s[%d]", key, i)
			o.lines[below] = item.Line
			o.add(below, item)
		}
	case yaml.MappingNode:
		for i := 0; i < len(node.Content); i += 2 {
			name, value := node.Content[i], node.Content[i+1]
			below := strings.TrimPrefix(key+"."+name.Value, ".")
			o.lines[below] = name.Line
			o.add(below, value)
		}
	}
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

// join makes one error of problems, each with its line.
func (o outline) join(found problems) error {
	var located []error
	for _, problem := range found {
		located = append(located, o.locate(problem))
	}
	return errors.Join(located...)
}
