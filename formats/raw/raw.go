// Package raw makes and reads bare signatures, for protocols with no format of their own.
//
// Start with [Sign]. Its output is what "openssl dgst -sign" writes: the signature's bytes and
// nothing else, DER for ECDSA. It names no signer, so [Parse] must be given the certificate.
package raw

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/rsa"
	"io"
	"math/big"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// maxSignature is the length of a signature by a 16,384-bit RSA key.
const maxSignature = 2048

// Sign writes the signature of src.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BB, formats.Raw); err != nil {
		return formats.Receipt{}, err
	}
	streams := tally.New(ctx, dst, src)
	signature, err := signer.Sign(ctx, streams)
	if err != nil {
		return formats.Receipt{}, err
	}
	if _, err := streams.Write(signature); err != nil {
		return formats.Receipt{}, err
	}
	return streams.Receipt()
}

// Parse takes src for a signature over opts.Payload by opts.Certificate. The algorithm follows
// from the key, and for RSA from the signature's padding.
func Parse(_ context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	size := src.Size()
	switch {
	case size == 0:
		return nil, fault.New(fault.EmptyDocument, "the signature is empty")
	case size > maxSignature:
		return nil, fault.New(fault.MalformedDocument, "%d bytes are too many for a raw signature", size)
	case opts.Certificate == nil:
		return nil, fault.New(fault.UnknownSigner, "a raw signature does not name its signer").WithHint("pin the signer's certificate")
	}
	signature, err := io.ReadAll(formats.Stream(src))
	if err != nil {
		return nil, err
	}
	algorithm := algorithmOf(opts.Certificate.PublicKey, signature)
	return &formats.Envelope{Format: formats.Raw, Signatures: []formats.Signature{{
		Certificate: opts.Certificate,
		Algorithm:   algorithm,
		Level:       formats.BB,
		Covers:      "the whole payload",
		Check: func(ctx context.Context, key crypto.PublicKey) error {
			if opts.Payload == nil {
				return fault.New(fault.SourceNotFound, "the signature is detached, and its document was not given").
					WithHint("put the document beside the signature, or name it as the payload")
			}
			return algorithm.Verify(key, tally.Stream(ctx, opts.Payload), signature)
		},
	}}}, nil
}

func algorithmOf(key crypto.PublicKey, signature []byte) signing.Algorithm {
	if key, ok := key.(*rsa.PublicKey); ok {
		return rsaAlgorithm(key, signature)
	}
	// For an unsupported key any algorithm will do: the pipeline refuses the key and names its type.
	return cmp.Or(certs.AlgorithmFor(key), signing.EdDSA)
}

// rsaAlgorithm applies the verifier's public key to the signature, and tells the algorithm from the
// padding that appears. It only chooses what to check with: after a wrong choice that check fails.
func rsaAlgorithm(key *rsa.PublicKey, signature []byte) signing.Algorithm {
	if signing.PS256.CheckKey(key) != nil || len(signature) != key.Size() {
		return signing.PS256
	}
	message := new(big.Int).Exp(new(big.Int).SetBytes(signature), big.NewInt(int64(key.E)), key.N)
	padded := message.FillBytes(make([]byte, key.Size()))
	for _, hash := range []crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		const digestInfoPrefix = 19 // RFC 8017 §9.2, note 1
		if bytes.HasPrefix(padded, []byte{0, 1, 0xff, 0xff}) && bytes.IndexByte(padded[2:], 0) == len(padded)-3-digestInfoPrefix-hash.Size() {
			algorithm, _ := signing.Find(signing.PKCS1v15, hash)
			return algorithm
		}
		// A PSS block is masked, and begins with zeros. So its first bytes equal those of the mask,
		// which can be computed for each hash (RFC 8017 §9.1.1).
		block := padded[len(padded)-(key.N.BitLen()+6)/8:]
		mask := hash.New()
		mask.Write(block[len(block)-1-hash.Size() : len(block)-1])
		mask.Write([]byte{0, 0, 0, 0})
		if bytes.Equal(block[1:16], mask.Sum(nil)[1:16]) {
			algorithm, _ := signing.Find(signing.PSS, hash)
			return algorithm
		}
	}
	return signing.PS256
}
