// Package must ends a test whose set-up fails, or that gets another error than it expects.
package must

import (
	"testing"

	"github.com/signmill/signmill/fault"
)

// Get returns a value, and panics on an error. It takes no test, so that it can wrap a call.
func Get[T any](value T, err error) T {
	Do(err)
	return value
}

// Do panics on an error.
func Do(err error) {
	if err != nil {
		panic(err)
	}
}

// Succeed ends the test on an error.
func Succeed(t testing.TB, err error) {
	t.Helper()
	Code(t, err, "")
}

// Code ends the test unless the error has this code. The empty code stands for no error.
func Code(t testing.TB, err error, code fault.Code) {
	t.Helper()
	if got := fault.CodeOf(err); got != code {
		t.Fatalf("got %v [%s], want code %q", err, got, code)
	}
}
