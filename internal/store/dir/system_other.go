//go:build !linux

package dir

import (
	"errors"
	"os"
)

// Only Linux has files without a name. Elsewhere a draft is named, and is published by a link.

func createUnnamed(*os.Root) (*os.File, error)       { return nil, errors.ErrUnsupported }
func unnamedPath(*os.File) string                    { return "" }
func linkUnnamed(*os.File, *os.Root, string) error   { return errors.ErrUnsupported }
func renameNoReplace(*os.Root, string, string) error { return errors.ErrUnsupported }
