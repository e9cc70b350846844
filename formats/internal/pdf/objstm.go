package pdf

import (
	"io"
	"slices"
)

const cachedStreamBytes = 16 << 20

// objectStream is a decoded object stream (ISO 32000-2 §7.5.7).
type objectStream struct {
	data    []byte
	members []member
	repeats bool // it holds some object twice, and readers differ on which counts
}

type member struct{ num, offset int64 }

type streamCache struct {
	byNumber map[int64]*objectStream
	bytes    int
	inflater io.ReadCloser // reused, since making one costs more than most streams do
}

func (d *Document) parsePacked(num int32, e entry) (Object, int64, error) {
	s := d.objectStream(e.where)
	i := int(e.index)
	if i >= len(s.members) || s.members[i].num != int64(num) {
		d.spend(int64(len(s.members)))
		i = slices.IndexFunc(s.members, func(m member) bool { return m.num == int64(num) })
		if i < 0 {
			return nil, 0, Malformed("object %d is missing from its object stream", num)
		}
	}
	p := parser{lexer: lexer{buf: s.data, scratch: d.scratch}}
	p.seek(s.members[i].offset)
	start := p.offset()
	object := p.object(0)
	d.avoid(p.highest)
	return object, p.offset() - start, p.err
}

func (d *Document) objectStream(num int64) *objectStream {
	if s, ok := d.streams.byNumber[num]; ok {
		return s
	}
	v := d.value(Ref{Num: int32(num & maxObjects)})
	s := &objectStream{data: v.Data()}
	header := lexer{buf: s.data}
	first := v.Key("First").Int()
	seen := map[int64]bool{}
	for range min(v.Key("N").Int(), maxValues) {
		num, _ := header.unsigned()
		offset, ok := header.unsigned()
		if !ok {
			break
		}
		s.members = append(s.members, member{num, first + offset})
		s.repeats = s.repeats || seen[num]
		seen[num] = true
	}
	d.streams.bytes += len(s.data)
	if d.streams.byNumber == nil || d.streams.bytes > cachedStreamBytes {
		d.streams.byNumber = map[int64]*objectStream{}
		d.streams.bytes = len(s.data)
	}
	d.streams.byNumber[num] = s
	return s
}
