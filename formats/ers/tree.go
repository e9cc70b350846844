package ers

import (
	"bytes"
	"crypto"
	"slices"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// node hashes values in binary ascending order (RFC 4998 §4.2).
func node(hash crypto.Hash, values ...[]byte) []byte {
	return certs.Sum(hash, slices.SortedFunc(slices.Values(values), bytes.Compare)...)
}

// tree is a binary hash tree by levels, from its sorted leaves up to its root. A node without a
// partner moves up unchanged.
type tree [][][]byte

func newTree(hash crypto.Hash, leaves [][]byte) tree {
	slices.SortFunc(leaves, bytes.Compare)
	level := slices.CompactFunc(slices.Clone(leaves), bytes.Equal)
	t := tree{level}
	for len(level) > 1 {
		above := make([][]byte, 0, (len(level)+1)/2)
		for pair := range slices.Chunk(level, 2) {
			if len(pair) == 2 {
				above = append(above, node(hash, pair...))
			} else {
				above = append(above, pair[0])
			}
		}
		t = append(t, above)
		level = above
	}
	return t
}

func (t tree) root() []byte { return t[len(t)-1][0] }

// leafOf returns the leaf that stands for one digest, or for a group of them.
func leafOf(hash crypto.Hash, group [][]byte) []byte {
	if len(group) == 1 {
		return group[0]
	}
	return node(hash, group...)
}

// partners returns the values with which a leaf is hashed on its way to the root, if the tree has it.
func (t tree) partners(leaf []byte) (partners [][]byte, found bool) {
	i, found := slices.BinarySearchFunc(t[0], leaf, bytes.Compare)
	if !found {
		return nil, false
	}
	for _, level := range t {
		partner := i ^ 1
		if partner < len(level) {
			partners = append(partners, level[partner])
		}
		i /= 2
	}
	return partners, true
}

// reduce returns the path from a group of digests through its partners. A lone digest shares the
// first list with its partner, because validators disagree on what a first list of one value means.
func reduce(group, partners [][]byte) path {
	if len(group) == 1 {
		if len(partners) == 0 {
			return nil
		}
		group = [][]byte{group[0], partners[0]}
		partners = partners[1:]
	}
	p := path{slices.SortedFunc(slices.Values(group), bytes.Compare)}
	for _, partner := range partners {
		p = append(p, [][]byte{partner})
	}
	return p
}

// path is a reduced hash tree. It is empty if the timestamp is over the leaf itself.
type path [][][]byte

// fits reports whether each list has values, and all are of the hash's size.
func (p path) fits(hash crypto.Hash) bool {
	return !slices.ContainsFunc(p, func(list [][]byte) bool {
		return len(list) == 0 || slices.ContainsFunc(list, func(value []byte) bool { return len(value) != hash.Size() })
	})
}

// leads reports whether the path goes from leaf to root (RFC 4998 §4.3).
func (p path) leads(hash crypto.Hash, leaf, root []byte) bool {
	if len(p) == 0 {
		return bytes.Equal(leaf, root)
	}
	climb := func(value []byte) bool {
		for _, list := range p[1:] {
			value = node(hash, append(slices.Clip(list), value)...)
		}
		return bytes.Equal(value, root)
	}
	// If the first list has one value, RFC 4998 hashes it, while RFC 6283 and Bouncy Castle pass
	// it up unchanged. Both are accepted.
	return slices.ContainsFunc(p[0], func(value []byte) bool { return bytes.Equal(value, leaf) }) &&
		(climb(node(hash, p[0]...)) || len(p[0]) == 1 && climb(leaf))
}

func (p path) encode() []byte {
	if len(p) == 0 {
		return nil
	}
	lists := make([][]byte, len(p))
	for i, list := range p {
		var body []byte
		for _, value := range list {
			body = append(ber.AppendHeader(body, ber.OctetString, int64(len(value))), value...)
		}
		lists[i] = ber.Seq(body)
	}
	return ber.Encode(ber.Context+2, lists...)
}
