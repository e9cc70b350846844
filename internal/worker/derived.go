package worker

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/tasks"
	"github.com/signmill/signmill/trust/chain"
)

// These checks tie an output that is being adopted to the source that it claims to come from.

var errAnotherDocument = errors.New("it is another document")

// checkMadeFrom compares an output with its input where their bytes allow that. It returns the
// payload against which the output's signatures must then be checked.
func (a *attempt) checkMadeFrom(in *input, output formats.Source) (payload formats.Source, err error) {
	switch {
	case in.files != nil:
		return nil, nil // the format's parser compares the files
	case a.job.Operation == tasks.Chain:
		return nil, checkWraps(in.source, output)
	case in.format.Appends || in.format.Inserts && a.job.Operation == tasks.Sign:
		return nil, checkEmbeds(in.source, output)
	case a.job.Operation == tasks.Extend:
		return in.payload, nil
	default:
		return in.source, nil
	}
}

// checkWraps tests that a chain job's output holds the JWS that is its source.
func checkWraps(source, output formats.Source) error {
	inner, err := jws.Read(source)
	if err != nil {
		return err
	}
	link, err := chain.Open(output)
	if err == nil && link.JWS != inner.Compact {
		return errAnotherDocument
	}
	return err
}

// checkEmbeds tests that an output is its source with one run of bytes inserted or appended.
// Inserting into an empty XML element, <a/>, also drops that element's slash.
func checkEmbeds(source, output formats.Source) error {
	at, err := commonPrefix(formats.Stream(source), formats.Stream(output))
	if err != nil {
		return err
	}
	next, err := io.ReadAll(io.NewSectionReader(source, at, 1))
	if err != nil {
		return err
	}
	if string(next) == "/" {
		at++
	}
	rest := source.Size() - at
	if output.Size() <= source.Size() {
		return errAnotherDocument
	}
	same, err := commonPrefix(io.NewSectionReader(source, at, rest), io.NewSectionReader(output, output.Size()-rest, rest))
	if err == nil && same < rest {
		return errAnotherDocument
	}
	return err
}

// commonPrefix returns how many bytes two streams share at their start.
func commonPrefix(first, second io.Reader) (int64, error) {
	const block = 64 << 10
	a, b := bufio.NewReaderSize(first, block), bufio.NewReaderSize(second, block)
	for shared := int64(0); ; shared += block {
		x, err := a.Peek(block)
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		y, err := b.Peek(block)
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if len(x) < block || !bytes.Equal(x, y) {
			n := 0
			for n < len(x) && n < len(y) && x[n] == y[n] {
				n++
			}
			return shared + int64(n), nil
		}
		_, _ = a.Discard(block) // both are buffered
		_, _ = b.Discard(block)
	}
}

// checkExtended tests that an output has its source's signatures, as intact as they were, at the
// level that was asked for. It holds no signature of ours.
func checkExtended(ctx context.Context, parse formats.ParseFunc, source, output formats.Source, opts formats.ParseOptions, level formats.Level) error {
	before, err := parse(ctx, source, opts)
	if err != nil {
		return err
	}
	after, err := parse(ctx, output, opts)
	if err != nil {
		return err
	}
	if len(after.Signatures) != len(before.Signatures) || len(after.Timestamps) < len(before.Timestamps) {
		return errAnotherDocument
	}
	for i, s := range after.Signatures {
		old := before.Signatures[i]
		if !s.Certificate.Equal(old.Certificate) || !s.ClaimedTime.Equal(old.ClaimedTime) {
			return errAnotherDocument
		}
		if err := checkNoWorse(ctx, old, s); err != nil {
			return err
		}
		if !s.Countersigns && !s.Enclosed && !s.Level.Includes(level) {
			return fmt.Errorf("its level is only %s", s.Level)
		}
		if err := checkTimestamps(ctx, addedTimestamps(old.Timestamps, s.Timestamps)); err != nil {
			return err
		}
	}
	return checkTimestamps(ctx, addedTimestamps(before.Timestamps, after.Timestamps))
}

// checkNoWorse tests that a signature verifies, or fails as it did before it was extended. A
// detached one can be extended without its payload, and then cannot be verified on either side.
func checkNoWorse(ctx context.Context, old, extended formats.Signature) error {
	err := checkSignature(ctx, extended)
	if err == nil || keys.Waits(err) {
		return err
	}
	before := checkSignature(ctx, old)
	if keys.Waits(before) {
		return before
	}
	if fault.CodeOf(before) == fault.CodeOf(err) {
		return nil
	}
	return err
}

func addedTimestamps(before, after []formats.Timestamp) []formats.Timestamp {
	return after[min(len(before), len(after)):]
}

// checkTimestamps tests each token's signature and imprint.
func checkTimestamps(ctx context.Context, tokens []formats.Timestamp) error {
	for _, token := range tokens {
		if err := checkSignature(ctx, token.Signature); err != nil {
			return fmt.Errorf("its timestamp: %w", err)
		}
	}
	return nil
}

// checkSignature runs a signature's cryptographic check with the certificate that it carries.
func checkSignature(ctx context.Context, s formats.Signature) error {
	if s.Err != nil {
		return s.Err
	}
	if s.Certificate == nil {
		return fault.New(fault.UnknownSigner, "it carries no certificate")
	}
	return s.Check(ctx, s.Certificate.PublicKey)
}
