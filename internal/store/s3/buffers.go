package s3

import (
	"math/bits"
	"sync"
)

const minBuffer = 16 << 10

// buffers keeps a pool for each power of two, so a small object never holds a large buffer.
type buffers [bits.UintSize]sync.Pool

// get returns an empty buffer with room for n bytes.
func (b *buffers) get(n int) []byte {
	class := bits.Len(uint(max(n, minBuffer) - 1))
	if buffer, ok := b[class].Get().(*[]byte); ok {
		return (*buffer)[:0]
	}
	return make([]byte, 0, 1<<class)
}

// put takes back a buffer, and keeps it if its size is one that get makes.
func (b *buffers) put(buffer []byte) {
	if bits.OnesCount(uint(cap(buffer))) == 1 {
		b[bits.Len(uint(cap(buffer)-1))].Put(&buffer)
	}
}
