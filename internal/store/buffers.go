package store

import (
	"math/bits"
	"sync"
)

const minBuffer = 16 << 10

// Buffers keeps a pool for each power of two, so a small object never holds a large buffer.
type Buffers [bits.UintSize]sync.Pool

// Get returns an empty buffer with room for n bytes.
func (b *Buffers) Get(n int) []byte {
	class := bits.Len(uint(max(n, minBuffer) - 1))
	if buffer, ok := b[class].Get().(*[]byte); ok {
		return (*buffer)[:0]
	}
	return make([]byte, 0, 1<<class)
}

// Put takes back a buffer, and keeps it if its size is one that Get makes.
func (b *Buffers) Put(buffer []byte) {
	if bits.OnesCount(uint(cap(buffer))) == 1 {
		b[bits.Len(uint(cap(buffer)-1))].Put(&buffer)
	}
}
