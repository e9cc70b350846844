package asic

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/signmill/signmill/formats"
)

// The records that end a ZIP file (PKWARE APPNOTE §4.3.12 to §4.3.16).
const (
	directoryMagic = "PK\x01\x02"
	end64Magic     = "PK\x06\x06"
	locatorMagic   = "PK\x06\x07"
	endMagic       = "PK\x05\x06"

	directoryHeaderSize = 46
	end64Size           = 56
	locatorSize         = 20
	endSize             = 22
)

// checkDirectory demands that the last entry is followed by one directory of count entries, and
// then by end records that describe it. Programs find a directory in different ways: by its offset,
// by its size, or through a Zip64 record. With room for two, each could be shown other files.
func checkDirectory(src formats.Source, offset int64, count int) error {
	unlisted := damaged("it holds bytes that its directory does not list")
	if src.Size()-offset > maxDirectory || offset >= src.Size() {
		return unlisted
	}
	tail := make([]byte, src.Size()-offset)
	if _, err := src.ReadAt(tail, offset); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	has := func(at int, magic string, size int) bool {
		return at+size <= len(tail) && string(tail[at:at+len(magic)]) == magic
	}
	u16 := func(at int) uint64 { return uint64(binary.LittleEndian.Uint16(tail[at:])) }
	u32 := func(at int) uint64 { return uint64(binary.LittleEndian.Uint32(tail[at:])) }
	u64 := func(at int) uint64 { return binary.LittleEndian.Uint64(tail[at:]) }

	at := 0
	for range count {
		if !has(at, directoryMagic, directoryHeaderSize) {
			return unlisted
		}
		at += directoryHeaderSize + int(u16(at+28)+u16(at+30)+u16(at+32)) // with its name, extra field and comment
	}
	entries, size, start := uint64(count), uint64(at), uint64(offset)

	misplaced := damaged("its end record does not describe its directory")
	isZip64 := has(at, end64Magic, end64Size) && has(at+end64Size, locatorMagic, locatorSize)
	if isZip64 {
		if u64(at+32) != entries || u64(at+40) != size || u64(at+48) != start || u64(at+end64Size+8) != start+size {
			return misplaced
		}
		at += end64Size + locatorSize
	}
	if !has(at, endMagic, endSize) || bytes.Contains(tail[at+endSize:], []byte(endMagic)) {
		return unlisted
	}
	// A field with all its bits set stands for the one in the Zip64 record.
	agrees := func(got, want, allBits uint64) bool { return got == want || isZip64 && got == allBits }
	if !agrees(u16(at+10), entries, math.MaxUint16) || !agrees(u32(at+12), size, math.MaxUint32) || !agrees(u32(at+16), start, math.MaxUint32) {
		return misplaced
	}
	return nil
}
