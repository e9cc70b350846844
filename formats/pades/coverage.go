package pades

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// byteRange is what a signature covers: the file up to end, without the gap.
type byteRange struct {
	gapStart, gapEnd, end int64
	invalid               error // if it is set, the offsets are zero
}

// readByteRange accepts only a range that starts with the file and leaves out nothing but the
// signature's own string, delimiters and all. Anything else in the gap could be changed freely.
func readByteRange(signature pdf.Value, size int64) byteRange {
	var n [4]int64
	list := signature.Key("ByteRange")
	valid := list.Len() == len(n)
	for i := range n {
		number, whole := list.Index(i).Object.(int64)
		n[i] = number
		valid = valid && whole && number >= 0 && number <= size
	}
	contents, _ := signature.Dict()["Contents"].(pdf.Contents)
	var problem string
	switch {
	case !valid || n[2]+n[3] > size:
		problem = "is not two parts of the file"
	case n[0] != 0:
		problem = "does not start where the file does"
	case contents.End == 0 || n[1] != contents.Start || n[2] != contents.End:
		problem = "leaves out something other than the signature itself"
	default:
		return byteRange{gapStart: n[1], gapEnd: n[2], end: n[2] + n[3]}
	}
	return byteRange{invalid: fault.New(fault.InvalidSignature, "the signature's byte range %s", problem).
		WithHint("the document was changed, or badly signed; ask the sender for the original")}
}

// signedFile is what the signatures of one file share.
type signedFile struct {
	prefixes
	password  string
	signedEnd int64    // of the last byte range
	compared  sync.Map // the permitted changes since a revision, by its end
}

// coverage checks what follows a signature's range. Bytes that no signature covers are always
// reported, and pass only if they make a change that is allowed.
func (s *signedFile) coverage(ctx context.Context, r byteRange) (report []string, err error) {
	if r.invalid != nil {
		return nil, r.invalid
	}
	changes, err := s.changesSince(ctx, r.end)
	if err != nil {
		return nil, err
	}
	for _, change := range changes {
		report = append(report, change.String())
	}
	unsigned := s.src.Size() - s.signedEnd
	if unsigned == 0 {
		return report, nil
	}
	current, err := pdf.Open(ctx, s.src, s.password)
	if err != nil {
		return nil, err
	}
	changes, err = s.changesSince(ctx, s.signedEnd)
	if err != nil {
		return nil, err
	}
	trailing, blank := current.Trailing()
	purposeful := slices.ContainsFunc(changes, func(c mdp.Change) bool { return c.Class != mdp.Metadata })
	if !blank || unsigned > trailing && !purposeful {
		return nil, fault.New(fault.UnsignedContent, "the last %d bytes of the PDF lie outside every signature", unsigned).
			WithHint("what was signed is the first %d bytes of the file; ask the sender for that version", s.signedEnd)
	}
	return append(report, describeTail(unsigned, changes)), nil
}

// describeTail says what the bytes after the last signature are, given the changes that they make.
func describeTail(length int64, changes []mdp.Change) string {
	var classes []string
	for _, change := range changes {
		classes = append(classes, string(change.Class))
	}
	slices.Sort(classes)
	classes = slices.Compact(classes)
	const validationData = "validation data: certificates and revocation status, which their issuers sign and level B-LT appends"
	switch {
	case len(classes) == 0:
		return fmt.Sprintf("the last %d bytes are not signed", length)
	case slices.Equal(classes, []string{string(mdp.ValidationData)}):
		return fmt.Sprintf("the last %d bytes hold %s", length, validationData)
	case slices.Equal(classes, []string{string(mdp.Metadata), string(mdp.ValidationData)}):
		return fmt.Sprintf("the last %d bytes hold new metadata, and %s", length, validationData)
	}
	return fmt.Sprintf("the last %d bytes are not signed, and hold these changes: %s", length, strings.Join(classes, ", "))
}

func (s *signedFile) changesSince(ctx context.Context, end int64) ([]mdp.Change, error) {
	if end == s.src.Size() {
		return nil, nil
	}
	if changes, ok := s.compared.Load(end); ok {
		return changes.([]mdp.Change), nil
	}
	signed, err := pdf.Open(ctx, io.NewSectionReader(s.src, 0, end), s.password)
	code := fault.CodeOf(err)
	if code == fault.MalformedDocument || code == fault.PasswordRequired || err == nil && signed.HasTrailingObjects() {
		return nil, fault.New(fault.UnsignedContent, "the signature's byte range stops short of the end of its revision").
			WithHint("the document was changed, or badly signed; ask the sender for the original")
	}
	if err != nil {
		return nil, err
	}
	current, err := pdf.Open(ctx, s.src, s.password)
	if err != nil {
		return nil, err
	}
	if trailing, _ := current.Trailing(); s.src.Size()-trailing <= end {
		return nil, nil // no revision follows
	}
	changes, err := mdp.Check(signed, current)
	if err == nil {
		s.compared.Store(end, changes)
	}
	return changes, err
}
