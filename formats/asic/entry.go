package asic

import (
	"archive/zip"
	"bufio"
	"compress/flate"
	"errors"
	"hash"
	"hash/crc32"
	"io"
	"sync"
)

// entry is the content of a ZIP entry, as a formats.Source. Reading on is cheap, and going back
// unpacks the entry again from its start.
type entry struct {
	file *zip.File

	mu       sync.Mutex
	packed   *bufio.Reader
	content  io.Reader // nil unless a pass is under way
	checksum hash.Hash32
	offset   int64
}

func (e *entry) Size() int64 { return int64(e.file.UncompressedSize64) }

func (e *entry) ReadAt(p []byte, offset int64) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if offset >= e.Size() {
		return 0, io.EOF
	}
	n, err := e.read(p[:min(int64(len(p)), e.Size()-offset)], offset)
	if err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// read fills p, which must not reach past the entry's end.
func (e *entry) read(p []byte, offset int64) (int, error) {
	n, err := e.advance(p, offset)
	if err != nil || e.offset == e.Size() {
		e.content = nil // a container may have thousands of entries, so each lets go of its buffers
		e.packed = nil
	}
	if _, corrupt := errors.AsType[flate.CorruptInputError](err); corrupt {
		return 0, damaged("%.200q cannot be unpacked", e.file.Name)
	}
	return n, unreadable(err, e.file)
}

func (e *entry) advance(p []byte, offset int64) (int, error) {
	if e.content == nil || offset < e.offset {
		if err := e.rewind(); err != nil {
			return 0, err
		}
	}
	if _, err := io.CopyN(io.Discard, e.content, offset-e.offset); err != nil {
		return 0, err
	}
	n, err := io.ReadFull(e.content, p)
	e.offset = offset + int64(n)
	if err == nil && e.offset == e.Size() {
		err = e.checkEnd()
	}
	return n, err
}

func (e *entry) rewind() error {
	raw, err := e.file.OpenRaw()
	if err != nil {
		return err
	}
	e.packed = bufio.NewReaderSize(raw, int(min(e.file.CompressedSize64, 64<<10)))
	e.content = e.packed
	if e.file.Method == zip.Deflate {
		e.content = flate.NewReader(e.packed)
	}
	e.checksum = crc32.NewIEEE()
	e.content = io.TeeReader(e.content, e.checksum)
	e.offset = 0
	return nil
}

// checkEnd demands that the content and the packed bytes end together. A program that streams
// would take what is left over for further entries.
func (e *entry) checkEnd() error {
	for _, r := range []io.Reader{e.content, e.packed} {
		n, err := io.CopyN(io.Discard, r, 1)
		if n > 0 {
			return damaged("%.200q is longer than the directory says", e.file.Name)
		}
		if !errors.Is(err, io.EOF) {
			return err
		}
	}
	if e.checksum.Sum32() != e.file.CRC32 {
		return damaged("the checksum of %.200q is wrong", e.file.Name)
	}
	return nil
}

// checkEmpty does for an entry without content what reading does for the others.
func (e *entry) checkEmpty() error {
	if e.Size() > 0 || e.file.CompressedSize64 == 0 {
		return nil
	}
	_, err := e.read(nil, 0)
	return err
}
