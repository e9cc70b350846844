package asic

import (
	"archive/zip"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
)

// Limits on a container. All are checked before anything is unpacked.
const (
	maxEntries   = 2 * fileset.MaxFiles // folders and META-INF included
	maxDirectory = 4 << 20              // bytes in the central directory
	maxUnpacked  = 64 << 30
	maxRatio     = 200      // of the unpacked size to the container's,
	freeUnpacked = 32 << 20 // once it is larger than this
)

// Parts of the ZIP format (PKWARE APPNOTE §4.3, §4.4.4, §4.5.3, §4.6.9).
const (
	localMagic      = "PK\x03\x04"
	descriptorMagic = "PK\x07\x08"
	localHeaderSize = 30

	flagEncrypted  = 1 << 0
	flagDescriptor = 1 << 3 // the checksum and sizes follow the data

	zip64Field       = 0x0001
	unicodePathField = 0x7075
)

// openZip returns the entries of a ZIP file that every program would read in the same way.
func openZip(src formats.Source) ([]*zip.File, error) {
	// Package zip holds the whole directory in memory, so it may read only so much of one.
	limited := &budget{Source: src, left: maxDirectory}
	archive, err := zip.NewReader(limited, src.Size())
	switch {
	case limited.failure != nil:
		return nil, limited.failure
	case err != nil && !errors.Is(err, zip.ErrInsecurePath): // checkEntry names the path
		return nil, damaged("it is not a whole ZIP file")
	case len(archive.File) > maxEntries:
		return nil, tooLarge("the container has more than %d entries", maxEntries)
	}
	limited.lifted = true

	names := map[string]bool{}
	var unpacked uint64
	for _, f := range archive.File {
		if err := checkEntry(f); err != nil {
			return nil, err
		}
		name := strings.TrimSuffix(f.Name, "/")
		if names[name] {
			return nil, damaged("it has two entries named %.200q", f.Name)
		}
		names[name] = true
		unpacked += min(f.UncompressedSize64, maxUnpacked+1)
	}
	if unpacked > maxUnpacked {
		return nil, tooLarge("the container holds more than %d GiB", maxUnpacked>>30)
	}
	if unpacked > freeUnpacked && unpacked/maxRatio > uint64(src.Size()) {
		return nil, fault.New(fault.TooLarge, "the container unpacks to more than %d times its size", maxRatio).
			WithHint("ask the sender for one that is not compressed")
	}
	return archive.File, checkLayout(limited, archive.File)
}

// budget is a source that stops after some bytes. It also remembers a failure of the source,
// which package zip would report as damage.
type budget struct {
	formats.Source
	left    int64
	lifted  bool
	failure error
}

func (b *budget) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 || offset >= b.Size() {
		return 0, io.EOF
	}
	if b.lifted {
		return b.Source.ReadAt(p, offset)
	}
	b.left -= int64(len(p))
	if b.left < 0 {
		b.failure = tooLarge("the container's directory is larger than %d MiB", maxDirectory>>20)
		return 0, b.failure
	}
	n, err := b.Source.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		b.failure = err
	}
	return n, err
}

func checkEntry(f *zip.File) error {
	switch {
	case !safeName(strings.TrimSuffix(f.Name, "/")):
		return damaged("the name %.200q could lead outside the folder that it is unpacked in", f.Name)
	case f.Mode()&fs.ModeType&^fs.ModeDir != 0:
		return damaged("%.200q is a link or a device", f.Name)
	case isFolder(f) && (f.UncompressedSize64 > 0 || f.CompressedSize64 > 8):
		return damaged("the folder %.200q has content of its own", f.Name)
	case hasOtherName(f.Name, f.Extra):
		return damaged("%.200q has a second name", f.Name)
	case f.Flags&flagEncrypted != 0:
		return fault.New(fault.UnsupportedDocument, "%.200q is encrypted", f.Name).WithHint("ask the sender for a container without a password")
	case f.Method != zip.Store && f.Method != zip.Deflate:
		return fault.New(fault.UnsupportedDocument, "%.200q is compressed by method %d", f.Name, f.Method).
			WithHint("ask the sender for a container whose entries are stored or deflated")
	}
	return nil
}

func isFolder(f *zip.File) bool { return strings.HasSuffix(f.Name, "/") }

// safeName reports whether a name stays inside its folder on every system.
func safeName(name string) bool {
	name = strings.ToValidUTF8(name, "_")
	hasDrive := len(name) > 1 && name[1] == ':'
	return fs.ValidPath(name) && name != "." && !hasDrive && !strings.Contains(name, `\`) && !strings.ContainsFunc(name, unicode.IsControl)
}

// hasOtherName reports whether an extra field gives an entry another name, which some programs
// prefer. That is how a name in an old code page gets its spelling in UTF-8, and is allowed for that.
func hasOtherName(name string, extra []byte) bool {
	const versionAndChecksum = 5
	return slices.ContainsFunc(extraFields(extra, unicodePathField), func(field []byte) bool {
		if len(field) <= versionAndChecksum {
			return false
		}
		other := string(field[versionAndChecksum:])
		return other != name && (utf8.ValidString(name) || ascii(other) != ascii(name))
	})
}

// extraFields returns the data of each field of one kind in a header's extra bytes.
func extraFields(extra []byte, id uint16) (fields [][]byte) {
	for len(extra) >= 4 {
		size := min(int(binary.LittleEndian.Uint16(extra[2:])), len(extra)-4)
		if binary.LittleEndian.Uint16(extra) == id {
			fields = append(fields, extra[4:4+size])
		}
		extra = extra[4+size:]
	}
	return fields
}

func ascii(name string) string {
	return string(slices.DeleteFunc([]byte(name), func(b byte) bool { return b >= utf8.RuneSelf }))
}

// checkLayout reads the file from its start, as a streaming program does. That must find exactly
// the directory's entries: none hidden between them, none overlapping, and none described otherwise.
func checkLayout(src formats.Source, files []*zip.File) error {
	dataAt := map[*zip.File]int64{}
	for _, f := range files {
		offset, err := f.DataOffset()
		if err != nil {
			return unreadable(err, f)
		}
		dataAt[f] = offset
	}
	var next int64
	for _, f := range slices.SortedFunc(slices.Values(files), func(a, b *zip.File) int { return cmp.Compare(dataAt[a], dataAt[b]) }) {
		size := dataAt[f] - next
		if size < localHeaderSize || size > localHeaderSize+2*math.MaxUint16 || f.CompressedSize64 > uint64(src.Size()) {
			return disagrees(f)
		}
		header := make([]byte, size)
		if _, err := src.ReadAt(header, next); err != nil {
			return unreadable(err, f)
		}
		if !describes(header, f) {
			return disagrees(f)
		}
		next = dataAt[f] + int64(f.CompressedSize64)
		if f.Flags&flagDescriptor != 0 {
			length, err := descriptorLength(src, next, f)
			if err != nil {
				return err
			}
			next += length
		}
	}
	return checkDirectory(src, next, len(files))
}

// describes reports whether a local header says what the directory says of an entry.
func describes(header []byte, f *zip.File) bool {
	u16 := func(at int) uint16 { return binary.LittleEndian.Uint16(header[at:]) }
	u32 := func(at int) uint64 { return uint64(binary.LittleEndian.Uint32(header[at:])) }
	nameEnd := localHeaderSize + int(u16(26))
	if string(header[:4]) != localMagic || nameEnd+int(u16(28)) != len(header) {
		return false
	}
	extra := header[nameEnd:]

	// A size with all its bits set stands for one in the Zip64 field, which has both sizes or only that one.
	packed, unpacked := u32(18), u32(22)
	wide := slices.Concat(extraFields(extra, zip64Field)...)
	if unpacked == math.MaxUint32 && len(wide) >= 8 {
		unpacked = binary.LittleEndian.Uint64(wide)
	}
	if packed == math.MaxUint32 && len(wide) >= 8 {
		packed = binary.LittleEndian.Uint64(wide[min(8, len(wide)-8):])
	}
	agrees := func(got, want uint64) bool {
		return got == want || f.Flags&flagDescriptor != 0 && (got == 0 || got == math.MaxUint32)
	}
	const flags = flagEncrypted | flagDescriptor
	return string(header[localHeaderSize:nameEnd]) == f.Name && !hasOtherName(f.Name, extra) &&
		u16(6)&flags == f.Flags&flags && u16(8) == f.Method &&
		agrees(u32(14), uint64(f.CRC32)) && agrees(packed, f.CompressedSize64) && agrees(unpacked, f.UncompressedSize64)
}

// descriptorLength returns the length of what follows an entry's data. Its magic number is
// optional, and its sizes have four or eight bytes, so it ends where the next header starts.
func descriptorLength(src formats.Source, offset int64, f *zip.File) (int64, error) {
	found := make([]byte, 28)
	if _, err := src.ReadAt(found, offset); err != nil {
		return 0, unreadable(err, f)
	}
	checksum := binary.LittleEndian.AppendUint32(nil, f.CRC32)
	short := binary.LittleEndian.AppendUint32(nil, uint32(f.CompressedSize64))
	short = binary.LittleEndian.AppendUint32(short, uint32(f.UncompressedSize64))
	long := binary.LittleEndian.AppendUint64(nil, f.CompressedSize64)
	long = binary.LittleEndian.AppendUint64(long, f.UncompressedSize64)
	for _, magic := range []string{descriptorMagic, ""} {
		for _, sizes := range [][]byte{short, long} {
			descriptor := slices.Concat([]byte(magic), checksum, sizes)
			if bytes.HasPrefix(found, append(descriptor, "PK"...)) {
				return int64(len(descriptor)), nil
			}
		}
	}
	return 0, disagrees(f)
}

func disagrees(f *zip.File) error {
	return damaged("the local header of %.200q disagrees with the directory", f.Name)
}

// unreadable tells an entry that is cut off from a failure of the source, which keeps its own code.
func unreadable(err error, f *zip.File) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, zip.ErrFormat) {
		return damaged("%.200q is cut off", f.Name)
	}
	return err
}
