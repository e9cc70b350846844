package xades

import (
	"context"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/tally"
)

const maxBacklog = 1 << 20

// output copies a source with insertions. It keeps what is read through it as a backlog, so
// that a source whose copying keeps pace with its reading is read only once.
type output struct {
	ctx     context.Context
	src     formats.Source
	tally   *tally.Tally
	copied  int64  // the offset in the source up to which it is written
	backlog []byte // the bytes from there on
	behind  bool   // the backlog overflowed, and what follows it must be read again
}

func newOutput(ctx context.Context, dst io.Writer, src formats.Source) *output {
	return &output{ctx: ctx, src: src, tally: tally.New(ctx, dst, src)}
}

func (o *output) Read(p []byte) (int, error) {
	n, err := o.tally.Read(p)
	o.behind = o.behind || len(o.backlog) > maxBacklog
	if !o.behind {
		o.backlog = append(o.backlog, p[:n]...)
	}
	return n, err
}

// keepPace copies all before the reader's current token, if that is worth a write.
func (o *output) keepPace(r *c14n.Reader) error {
	if o.behind || len(o.backlog) < maxBacklog/4 || r.Offset()-o.copied < maxBacklog/8 {
		return nil
	}
	return o.copyTo(r.Offset())
}

func (o *output) copyTo(offset int64) error {
	held := min(offset-o.copied, int64(len(o.backlog)))
	if _, err := o.tally.Write(o.backlog[:held]); err != nil {
		return err
	}
	o.skip(held)
	if rest := offset - o.copied; rest > 0 {
		n, err := io.Copy(o.tally, tally.Stream(o.ctx, io.NewSectionReader(o.src, o.copied, rest)))
		if err == nil && n < rest {
			err = fault.New(fault.SourceChanged, "the document became shorter while it was read")
		}
		o.copied += n
		return err
	}
	return nil
}

func (o *output) skip(n int64) {
	o.copied += n
	o.backlog = o.backlog[:copy(o.backlog, o.backlog[min(n, int64(len(o.backlog))):])]
}

// insert copies up to a spot, and writes markup there.
func (o *output) insert(at spot, markup []byte, encoding c14n.Encoding) error {
	if err := o.copyTo(at.offset); err != nil {
		return err
	}
	if at.opens != "" {
		o.skip(int64(len(encoding.Encode([]byte("/")))))
		markup = []byte(">" + string(markup) + "</" + at.opens)
	}
	_, err := o.tally.Write(encoding.Encode(markup))
	return err
}

// finish copies the rest.
func (o *output) finish(warnings []string) (formats.Receipt, error) {
	if err := o.copyTo(o.src.Size()); err != nil {
		return formats.Receipt{}, err
	}
	receipt, err := o.tally.Receipt()
	receipt.Warnings = warnings
	return receipt, err
}
