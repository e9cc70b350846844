package pack

import (
	"bytes"
	"encoding/json"
	"io"
	"strconv"
	"strings"

	"github.com/gowebpki/jcs"

	"github.com/signmill/signmill/fault"
)

// readCanonical returns the canonical form of a JSON text.
func readCanonical(r io.Reader, size int64) ([]byte, error) {
	const otherwise = "the jws format signs a file's bytes as they are"
	if size > maxJSON {
		return nil, fault.New(fault.TooLarge, "the JSON is longer than %d MiB", maxJSON>>20).WithHint(otherwise)
	}
	text, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	// RFC 8259 §8.1 lets a reader skip the mark. No other encoding is guessed at, or two files
	// that programs read differently could share a signature.
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	if len(text) == 0 {
		return nil, fault.New(fault.EmptyDocument, "the file is empty")
	}
	form, err := jcs.Transform(text)
	if err != nil {
		return nil, fault.New(fault.MalformedDocument, "not JSON in UTF-8 with unique names: %w", err).WithHint(otherwise)
	}
	if number := inexactNumber(text); number != "" {
		return nil, fault.New(fault.UnsupportedDocument, "canonical JSON would round the number %.40s", number).
			WithHint("write it as a string; " + otherwise)
	}
	return form, nil
}

// inexactNumber returns the first number whose digits do not survive RFC 8785, which reads all
// numbers as doubles. Its last digits could be changed under the signature.
func inexactNumber(text []byte) json.Number {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		if number, ok := token.(json.Number); ok {
			if f, err := number.Float64(); err != nil || digits(number.String()) != digits(strconv.FormatFloat(f, 'e', -1, 64)) {
				return number
			}
		}
	}
	return ""
}

func digits(number string) string {
	mantissa, _, _ := strings.Cut(strings.ToLower(number), "e")
	return strings.Trim(strings.Replace(mantissa, ".", "", 1), "-0")
}
