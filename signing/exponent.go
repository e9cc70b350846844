package signing

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/subtle"
	"encoding/binary"
	"math/big"
	"slices"
)

// maxUsualExponent is the largest that crypto/rsa takes. Some qualified signature cards have a
// random one of 32 bits or more.
const maxUsualExponent = 1<<31 - 1

// holdsWithLargeExponent checks an RSA signature by making the encoding that it should have
// (RFC 8017 §9), so no padding is ever parsed.
func (a Algorithm) holdsWithLargeExponent(key *rsa.PublicKey, digest, signature []byte, saltLength int) bool {
	s := new(big.Int).SetBytes(signature)
	if len(signature) != key.Size() || s.Cmp(key.N) >= 0 {
		return false
	}
	hash := a.Hash()
	m := s.Exp(s, big.NewInt(int64(key.E)), key.N)
	if a.Scheme() == PKCS1v15 {
		// EMSA-PKCS1-v1_5 (§9.2). The DigestInfo's OID ends in 1, 2 or 3 for SHA-256, -384 or -512.
		size := byte(hash.Size())
		kind := byte(hash.Size()/16 - 1)
		info := append([]byte{0x30, 17 + size, 0x30, 13, 6, 9, 0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, kind, 5, 0, 4, size}, digest...)
		return bytes.Equal(m.Bytes(), slices.Concat([]byte{1}, bytes.Repeat([]byte{0xFF}, key.Size()-len(info)-3), []byte{0}, info))
	}

	// EMSA-PSS (§9.1): unmask the block with MGF1, take its salt, and encode the digest with that.
	if saltLength == rsa.PSSSaltLengthEqualsHash {
		saltLength = hash.Size()
	}
	bits := key.N.BitLen() - 1
	length := (bits + 7) / 8
	zeros := length - hash.Size() - saltLength - 2
	if m.BitLen() > bits || saltLength < 0 || zeros < 0 {
		return false
	}
	encoded := m.FillBytes(make([]byte, length))
	block, sum := encoded[:length-hash.Size()-1], encoded[length-hash.Size()-1:length-1]
	for i := 0; i < len(block); i += hash.Size() {
		subtle.XORBytes(block[i:], block[i:], hashOf(hash, sum, binary.BigEndian.AppendUint32(nil, uint32(i/hash.Size()))))
	}
	block[0] &= 0xFF >> (8*length - bits)
	salt := block[zeros+1:]
	return bytes.Equal(encoded, slices.Concat(make([]byte, zeros), []byte{1}, salt, hashOf(hash, make([]byte, 8), digest, salt), []byte{0xBC}))
}

func hashOf(hash crypto.Hash, parts ...[]byte) []byte {
	h := hash.New()
	h.Write(slices.Concat(parts...))
	return h.Sum(nil)
}
