package batch

import (
	"hash/maphash"
	"slices"
)

// marks remembers strings in eight bytes each, so that a run's memory hardly grows with it.
// Different strings share a mark about once in ten million runs of a million.
type marks struct {
	seed maphash.Seed
	all  []uint64
}

func (m *marks) of(s string) uint64 {
	if m.seed == (maphash.Seed{}) {
		m.seed = maphash.MakeSeed()
	}
	return maphash.String(m.seed, s)
}

func (m *marks) add(s string) { m.all = append(m.all, m.of(s)) }

// repeated returns, in order, each mark that was added when it was already there.
func (m *marks) repeated() (again []uint64) {
	slices.Sort(m.all)
	for i := 1; i < len(m.all); i++ {
		if m.all[i] == m.all[i-1] {
			again = append(again, m.all[i])
		}
	}
	return again
}
