package pdf

import (
	"bytes"
	"compress/flate"
	"compress/lzw"
	"encoding/ascii85"
	"errors"
	"io"
	"slices"

	tifflzw "golang.org/x/image/tiff/lzw"
)

// extent returns how many bytes a stream has in the file. A wrong Length is tolerated.
func (d *Document) extent(s *Stream, length int64) int64 {
	if length >= 0 && length <= d.size && d.parserAt(s.offset+length).keyword("endstream") {
		return length
	}
	end := d.index("endstream", s.offset)
	if end < 0 {
		d.fail(Malformed("the stream of object %d never ends", s.ref.Num))
		return 0
	}
	d.spend(end - s.offset)
	for _, eol := range []string{"\n", "\r"} {
		if end > s.offset && string(d.read(end-1, 1)) == eol {
			end--
		}
	}
	return end - s.offset
}

// stored returns a stream's data, decrypted but not decoded.
func (v Value) stored() []byte {
	s, ok := v.Object.(*Stream)
	if !ok {
		return nil
	}
	if s.offset == 0 {
		return s.Data
	}
	d := v.doc
	length := d.extent(s, v.Key("Length").Int())
	if length > maxStream {
		d.fail(tooLarge("the stream of object %d has more than %d MiB", s.ref.Num, maxStream>>20))
	}
	d.spend(length)
	data := d.read(s.offset, length)
	if d.crypt != nil && d.crypt.covers(v) {
		return d.crypt.decrypt(s.ref, data, true)
	}
	return data
}

// Offset returns where in the file a stream's data begins.
func (v Value) Offset() int64 {
	if s, ok := v.Object.(*Stream); ok {
		return s.offset
	}
	return 0
}

// SameData reports whether two streams, each from a revision of one file, store the same bytes.
// One that has not moved is not read.
func SameData(a, b Value) bool {
	s, t := a.Object.(*Stream), b.Object.(*Stream)
	length := a.Key("Length").Int()
	if s.offset == t.offset && length == b.Key("Length").Int() && length <= min(a.doc.size, b.doc.size)-s.offset {
		return true
	}
	return bytes.Equal(a.stored(), b.stored())
}

// Data returns a stream's decoded data, which the caller must not change.
func (v Value) Data() []byte {
	d := v.doc
	data := v.stored()
	for i, filter := range slices.Collect(v.Key("Filter").Items()) {
		parameters := v.Key("DecodeParms")
		if parameters.Len() > 0 {
			parameters = parameters.Index(i)
		}
		var err error
		switch filter.Name() {
		case "FlateDecode", "Fl":
			data, err = d.inflate(data)
			if err == nil {
				data, err = unpredict(data, parameters)
			}
		case "ASCIIHexDecode", "AHx":
			l := lexer{buf: append(slices.Clip(data), '>')}
			data, err = l.hexString(), l.err
		case "ASCII85Decode", "A85":
			data, _, _ = bytes.Cut(data, []byte("~"))
			data, err = readBounded(ascii85.NewDecoder(bytes.NewReader(data)), len(data))
		case "LZWDecode", "LZW":
			data, err = readBounded(lzwReader(data, parameters), 4*len(data))
			if err == nil {
				data, err = unpredict(data, parameters)
			}
		case "Crypt":
		default:
			err = unsupported("the filter %q outside an image", filter.Name())
		}
		d.fail(err)
		d.spend(int64(len(data)))
		if d.err != nil {
			return nil
		}
	}
	return data
}

// inflate ignores zlib's header and checksum, which writers get wrong and viewers do not check.
func (d *Document) inflate(data []byte) ([]byte, error) {
	deflated := bytes.NewReader(data[min(2, len(data)):])
	if d.streams.inflater == nil {
		d.streams.inflater = flate.NewReader(deflated)
	} else if err := d.streams.inflater.(flate.Resetter).Reset(deflated, nil); err != nil {
		return nil, err
	}
	return readBounded(d.streams.inflater, 4*len(data))
}

// lzwReader decodes LZW, whose codes by default grow one step early, as they do in TIFF.
func lzwReader(data []byte, parameters Value) io.Reader {
	if parameters.Key("EarlyChange").Object == int64(0) {
		return lzw.NewReader(bytes.NewReader(data), lzw.MSB, 8)
	}
	return tifflzw.NewReader(bytes.NewReader(data), tifflzw.MSB, 8)
}

// readBounded reads in pieces, so that refusing a stream takes no more memory than the limit.
func readBounded(r io.Reader, guess int) ([]byte, error) {
	var pieces [][]byte
	for total, size := 0, min(guess+512, 1<<20); total <= maxStream; size = min(2*size, 1<<20) {
		piece := make([]byte, size)
		n, err := io.ReadFull(r, piece)
		pieces = append(pieces, piece[:n])
		total += n
		switch {
		case err == nil || total > maxStream:
		case !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
			return nil, Malformed("a compressed stream cannot be unpacked: %v", err)
		case len(pieces) == 1:
			return pieces[0], nil
		default:
			return slices.Concat(pieces...), nil
		}
	}
	return nil, tooLarge("a stream unpacks to more than %d MiB", maxStream>>20)
}

// unpredict undoes a PNG or TIFF predictor (ISO 32000-2 §7.4.4.4), in place.
func unpredict(data []byte, parameters Value) ([]byte, error) {
	number := func(key Name, otherwise int64) int {
		if n := parameters.Key(key).Int(); n > 0 {
			otherwise = n
		}
		return int(min(otherwise, 1<<16))
	}
	predictor := number("Predictor", 1)
	bits := number("Colors", 1) * number("BitsPerComponent", 8)
	pixel := (bits + 7) / 8                      // in bytes
	width := (number("Columns", 1)*bits + 7) / 8 // of a row, in bytes
	switch {
	case predictor == 1:
		return data, nil
	case predictor == 2 && number("BitsPerComponent", 8) == 8:
		for i := range data {
			if i%width >= pixel {
				data[i] += data[i-pixel]
			}
		}
		return data, nil
	case predictor < 10:
		return nil, unsupported("predictor %d", predictor)
	}
	out := data[:0]
	for ; len(data) > width; data = data[width+1:] {
		method := data[0]
		for i, b := range data[1 : width+1] {
			var left, up, corner int
			if i >= pixel {
				left = int(out[len(out)-pixel])
			}
			if len(out) >= width {
				up = int(out[len(out)-width])
				if i >= pixel {
					corner = int(out[len(out)-width-pixel])
				}
			}
			out = append(out, b+byte(predict(method, left, up, corner)))
		}
	}
	return out, nil
}

// predict applies one of PNG's filter types: Sub, Up, Average or Paeth.
func predict(method byte, left, up, corner int) int {
	switch method {
	case 1:
		return left
	case 2:
		return up
	case 3:
		return (left + up) / 2
	case 4:
		distance := func(n int) int { return max(left+up-corner-n, n-left-up+corner) }
		return slices.MinFunc([]int{left, up, corner}, func(a, b int) int { return distance(a) - distance(b) })
	}
	return 0
}
