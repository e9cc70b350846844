package jades

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"unicode/utf8"

	strict "github.com/go-jose/go-jose/v4/json"
)

// object is a JSON object whose values stay as they were written, since timestamps may cover them.
type object map[string]json.RawMessage

// decode is json.Unmarshal that is case-sensitive and refuses repeated names, so that no two
// readers can take different values from one text.
func decode(text []byte, value any) error {
	if !utf8.Valid(text) {
		return errors.New("it is not UTF-8")
	}
	if hasTooManyValues(text) {
		return errTooMany
	}
	// Only the standard library's scanner bounds the nesting.
	if !json.Valid(text) {
		return json.Unmarshal(text, new(json.RawMessage))
	}
	return strict.Unmarshal(text, value)
}

// hasTooManyValues counts the commas outside strings. Each tiny value would take many times its
// size in memory once it is decoded.
func hasTooManyValues(text []byte) bool {
	const maxValues = 16 * maxMembers
	commas := 0
	inString := false
	for i := 0; i < len(text) && commas < maxValues; i++ {
		switch {
		case text[i] == '\\':
			i++
		case text[i] == '"':
			inString = !inString
		case text[i] == ',' && !inString:
			commas++
		}
	}
	return commas == maxValues
}

// get decodes a member into value, and leaves value alone if there is no such member.
func (o object) get(name string, value any) error {
	raw, ok := o[name]
	if !ok {
		return nil
	}
	if err := decode(raw, value); err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	return nil
}

func (o object) has(name string) bool { return o[name] != nil }

func (o object) names() []string { return slices.Sorted(maps.Keys(o)) }

func (o object) encode() json.RawMessage {
	text := []byte{'{'}
	for i, name := range o.names() {
		if i > 0 {
			text = append(text, ',')
		}
		text = append(text, quote(name)...)
		text = append(text, ':')
		text = append(text, o[name]...)
	}
	return append(text, '}')
}

func encodeArray(values []json.RawMessage) json.RawMessage {
	text := []byte{'['}
	for i, value := range values {
		if i > 0 {
			text = append(text, ',')
		}
		text = append(text, value...)
	}
	return append(text, ']')
}

func quote(text string) json.RawMessage {
	quoted, _ := json.Marshal(text) // a string always encodes
	return quoted
}

func isObject(text []byte) bool { return bytes.HasPrefix(text, []byte("{")) }
