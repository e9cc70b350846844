package asic

import (
	"bytes"
	"context"
	"crypto"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
)

type coverageFunc = func(ctx context.Context) (changes []string, err error)

// coverage adds the container's rule to a signature's own: someone must have signed each document.
// Those that only others have signed are listed as changes.
func (c *container) coverage(inner coverageFunc, own, anyones []*fileset.File, expected func(context.Context) error) coverageFunc {
	return func(ctx context.Context) (changes []string, err error) {
		if inner != nil {
			changes, err = inner(ctx)
			if err != nil {
				return nil, err
			}
		}
		if unsigned := without(c.documents(), anyones); len(unsigned) > 0 {
			return nil, fault.New(fault.UnsignedContent, "nothing covers %s in the container", describe(unsigned)).
				WithHint("a file may have been added after signing; ask the sender for a container that is signed whole")
		}
		others := without(c.documents(), own)
		if len(others) == len(c.documents()) {
			return nil, fault.New(fault.UnsignedContent, "it covers no document of the container").WithHint("ask the sender for the original")
		}
		if len(others) > 0 {
			changes = append(slices.Clone(changes), describe(others)+", which only other signatures cover")
		}
		return changes, expected(ctx)
	}
}

func without(files, others []*fileset.File) []*fileset.File {
	drop := map[*fileset.File]bool{}
	for _, f := range others {
		drop[f] = true
	}
	return slices.DeleteFunc(slices.Clone(files), func(f *fileset.File) bool { return drop[f] })
}

// checkHolds tests that a payload, if there is one, is what the container was made from.
func (c *container) checkHolds(ctx context.Context, payload formats.Source) error {
	if payload == nil {
		return nil
	}
	if len(c.documents()) == 1 && c.documents()[0].Source.Size() == payload.Size() {
		held, err := c.documents()[0].Digest(ctx, crypto.SHA256)
		if err != nil {
			return err
		}
		given, err := tally.Digests(payload)(ctx, crypto.SHA256)
		if err != nil || bytes.Equal(held, given) {
			return err
		}
	}
	earlier, err := open(ctx, payload)
	if fault.CodeOf(err) == fault.MalformedDocument {
		return errOtherFiles()
	}
	if err != nil {
		return err
	}
	return c.checkDocumentsAre(ctx, earlier.documents())
}

// checkDocumentsAre tests that the container holds exactly these files, by name and content.
func (c *container) checkDocumentsAre(ctx context.Context, files []*fileset.File) error {
	held, err := digestOfAll(ctx, c.documents())
	if err != nil {
		return err
	}
	given, err := digestOfAll(ctx, files)
	if err == nil && held != given {
		return errOtherFiles()
	}
	return err
}

func errOtherFiles() error {
	return fault.New(fault.UnsignedContent, "the container does not hold what was given as its payload").WithHint("verify it without a payload")
}
