package dir

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"io/fs"

	"github.com/signmill/signmill/internal/store"
)

func objectOf(ref store.Ref, info fs.FileInfo) store.Object {
	return store.Object{Ref: ref, Size: info.Size(), ETag: ETag(info), Modified: info.ModTime().UTC()}
}

// ETag returns a file's version: a value that changes whenever a file's bytes may have, without reading them.
//
// Size and modification time are not enough, because programs such as cp -p and unzip set the
// time. The change time, which no program can set, covers that. It also moves with a chmod or a
// rename, so a new ETag does not prove that the bytes differ.
func ETag(info fs.FileInfo) string {
	changed, inode := changeTimeAndInode(info)
	return shortDigest("", info.Size(), info.ModTime().UnixNano(), changed.UnixNano(), int64(inode))
}

// shortDigest returns 128 bits of the SHA-256 of a text and some numbers, in hex.
func shortDigest(text string, numbers ...int64) string {
	data := []byte(text)
	for _, n := range numbers {
		data = binary.BigEndian.AppendUint64(data, uint64(n))
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:16])
}

// sameContent reports whether two looks at a file show the same size and modification time.
func sameContent(a, b fs.FileInfo) bool {
	return a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}
