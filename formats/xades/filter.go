package xades

import (
	"context"
	"encoding/base64"
	"io"

	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/tally"
)

// filter turns the tokens of a whole document into the bytes that a reference stands for.
type filter struct {
	subset
	canonical *c14n.Writer // nil if text is decoded instead
	decoder   base64Decoder

	matches int // elements that have the subset's id
	within  int // the depth of the subset's element while it is open
	omitted int // the depth of the outermost omitted element that is open
}

func (ref *reference) filter(dst io.Writer) *filter {
	if ref.base64 {
		return &filter{subset: ref.subset, decoder: base64Decoder{dst: dst}}
	}
	return &filter{subset: ref.subset, canonical: c14n.NewWriter(dst, ref.method)}
}

// pass takes the next token, and reports whether it counts towards the bytes.
func (f *filter) pass(t *c14n.Token) bool {
	holds := f.holds(t)
	switch {
	case f.canonical == nil:
		holds = holds && t.Kind == c14n.Text
		if holds {
			f.decoder.write(t.Data)
		}
	case holds:
		f.canonical.Write(t)
	default:
		f.canonical.Skip(t)
	}
	return holds
}

func (f *filter) holds(t *c14n.Token) bool {
	if t.Kind == c14n.Start {
		if f.id != "" && tokenHasID(t, f.id) || f.index != 0 && f.index == t.Index {
			f.matches++
			f.within = t.Depth
		}
		for i := 0; i < len(f.omit) && f.omitted == 0; i++ {
			if f.omit[i].matches(t.Index, t.Depth, t.Space, t.Qualified, t.Local()) {
				f.omitted = t.Depth
			}
		}
	}
	holds := f.omitted == 0 && (f.within > 0 || f.id == "" && f.index == 0)
	if t.Kind == c14n.End {
		if t.Depth == f.within {
			f.within = 0
		}
		if t.Depth == f.omitted {
			f.omitted = 0
		}
	}
	return holds && (f.comments || t.Kind != c14n.Comment)
}

func (f *filter) close() error {
	switch {
	case f.id != "" && f.matches == 0:
		return mismatch("the signed element with id %.80q is missing", f.id)
	case f.matches > 1:
		return mismatch("%d elements have the id %.80q, so it is not clear which is signed", f.matches, f.id)
	case f.canonical != nil:
		return f.canonical.Close()
	case f.decoder.failed || len(f.decoder.pending) > 0:
		return mismatch("the signed content is not base64")
	}
	return nil
}

// base64Decoder decodes text that comes in pieces, into a hash.
type base64Decoder struct {
	dst              io.Writer
	pending, decoded []byte
	failed           bool
}

func (d *base64Decoder) write(text []byte) {
	for _, c := range text {
		if c > ' ' {
			d.pending = append(d.pending, c)
		}
	}
	whole := len(d.pending) &^ 3
	var err error
	d.decoded, err = base64.StdEncoding.AppendDecode(d.decoded[:0], d.pending[:whole])
	if err == nil {
		_, err = d.dst.Write(d.decoded)
	}
	d.failed = d.failed || err != nil
	d.pending = append(d.pending[:0], d.pending[whole:]...)
}

// emit writes the bytes that a reference stands for.
func (d *document) emit(ctx context.Context, dst io.Writer, ref *reference) error {
	src := d.src
	if ref.detached {
		var err error
		src, err = d.detachedSource(ref)
		if err != nil {
			return err
		}
	}
	if ref.raw {
		_, err := io.Copy(dst, tally.Stream(ctx, src))
		return err
	}
	f := ref.filter(dst)
	if err := reread(ctx, src, func(t *c14n.Token) { f.pass(t) }); err != nil {
		return err
	}
	return f.close()
}
