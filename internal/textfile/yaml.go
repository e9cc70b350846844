package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// DecodeYAML fills v, a pointer, from one YAML document. It refuses an unknown key or a value of the
// wrong type with its line and its path, such as profiles.default.keys[0].uri.
func DecodeYAML(data []byte, v any) error {
	text, err := Decode(data)
	if err != nil {
		return err
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	err = decoder.Decode(v)
	if errors.Is(err, io.EOF) {
		return errors.New("is empty")
	}
	if err != nil {
		return explain(text, reflect.TypeOf(v).Elem(), err)
	}
	var more any
	if err := decoder.Decode(&more); more != nil || err != nil && !errors.Is(err, io.EOF) {
		return errors.New(`holds more than one YAML document; remove the "---" between them`)
	}
	return nil
}

var (
	unknownKey  = regexp.MustCompile(`^line (\d+): field (.*) not found in type`)
	repeatedKey = regexp.MustCompile(`line (\d+): mapping key "(.*)" already defined at line (\d+)`)
	wrongType   = regexp.MustCompile(`(?s)cannot unmarshal .* into (.*)$`)
	quotedDate  = regexp.MustCompile(`^\d{4}-\d\d-\d\d$`)
)

// explain rewords the decoder's error. It never repeats a value, which may be a secret in the wrong place.
func explain(text []byte, target reflect.Type, err error) error {
	var document yaml.Node
	if err := yaml.Unmarshal(text, &document); err != nil {
		return explainSyntax(text, err)
	}
	root := document.Content[0]
	var problems []string
	if mismatch, ok := errors.AsType[*yaml.TypeError](err); ok {
		for _, problem := range mismatch.Errors {
			if m := unknownKey.FindStringSubmatch(problem); m != nil {
				problems = append(problems, fmt.Sprintf("line %s: unknown key %s", m[1], pathOfKey(root, "", m[1], m[2])))
			}
		}
	}
	decode := func(node *yaml.Node) error { return node.Decode(reflect.New(target).Interface()) }
	problems = append(problems, wrongValues(root, "", decode)...)
	if len(problems) == 0 {
		return err
	}
	return errors.New(strings.Join(problems, "; "))
}

// wrongValues describes each value at or below a node that cannot be decoded. The decoder names no
// key, and for a date no line either, so each part is decoded alone to see which one fails. decode
// decodes a document that holds only the given node, at this path.
func wrongValues(node *yaml.Node, path string, decode func(*yaml.Node) error) (problems []string) {
	err := decode(node)
	if err == nil {
		return nil
	}
	decodeWith := func(content ...*yaml.Node) error {
		part := *node
		part.Content = content
		return decode(&part)
	}
	if decodeWith() == nil { // the list or section is in its right place, and the fault is inside it
		for i, child := range node.Content {
			var key []*yaml.Node
			if node.Kind == yaml.MappingNode {
				if i%2 == 0 {
					continue
				}
				key = node.Content[i-1 : i]
			}
			decodeChild := func(value *yaml.Node) error { return decodeWith(append(slices.Clone(key), value)...) }
			problems = append(problems, wrongValues(child, pathOfChild(node, path, i), decodeChild)...)
		}
	}
	if len(problems) == 0 {
		problems = []string{describe(node, path, err)}
	}
	return problems
}

// pathOfChild returns the path of node.Content[i]. In a mapping, keys and values alternate there.
func pathOfChild(node *yaml.Node, path string, i int) string {
	if node.Kind != yaml.MappingNode {
		return fmt.Sprintf("%s[%d]", path, i)
	}
	return joinPath(path, node.Content[i-i%2].Value)
}

func joinPath(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}

// pathOfKey returns the path of the key that has this name and is on this line.
func pathOfKey(node *yaml.Node, path, line, name string) string {
	for i, child := range node.Content {
		below := pathOfChild(node, path, i)
		isKey := node.Kind == yaml.MappingNode && i%2 == 0
		if isKey && child.Value == name && strconv.Itoa(child.Line) == line {
			return below
		}
		if found := pathOfKey(child, below, line, name); found != "" {
			return found
		}
	}
	return ""
}

// describe says what is wrong with the value at a path.
func describe(value *yaml.Node, path string, err error) string {
	if m := repeatedKey.FindStringSubmatch(err.Error()); m != nil {
		return fmt.Sprintf("line %s: %s is already defined on line %s", m[1], joinPath(path, m[2]), m[3])
	}
	if path == "" {
		path = "the file"
	}
	subject := fmt.Sprintf("line %d: %s", value.Line, path)
	quoted := value.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0
	goType := ""
	if m := wrongType.FindStringSubmatch(err.Error()); m != nil {
		goType = m[1]
	}
	if _, ok := errors.AsType[*time.ParseError](err); ok {
		goType = "time.Time"
	}
	isNumber := strings.HasPrefix(goType, "int") || strings.HasPrefix(goType, "uint") || strings.HasPrefix(goType, "float")
	switch {
	case goType == "":
		return subject + ": " + strings.TrimPrefix(err.Error(), "yaml: ")
	case goType == "time.Time" && quoted && quotedDate.MatchString(value.Value):
		return subject + " must be a date without quotes"
	case goType == "time.Time":
		return subject + " must be a date such as 2030-12-31, 2030-12-31T23:00:00Z or 2030-12-31T23:00:00+01:00"
	case goType == "time.Duration":
		return subject + " must be a duration such as 30s or 72h"
	case goType == "bool":
		return subject + " must be true or false"
	case goType == "secret.Source":
		return subject + " must be the secret's source, such as {file: PATH} or {env: NAME}"
	case isNumber && quoted:
		return subject + " must be a number, without quotes"
	case isNumber:
		return subject + " must be a number"
	case strings.HasPrefix(goType, "[]"), strings.HasSuffix(goType, "list"):
		return subject + " must be a list"
	case goType == "string", value.Kind == yaml.MappingNode:
		return subject + " must be a single value"
	case value.Kind == yaml.SequenceNode:
		return subject + " must not be a list"
	}
	return subject + " must have keys below it"
}
