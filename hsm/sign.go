package hsm

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"encoding/asn1"
	"io"
	"math/big"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
)

const (
	chunkSize       = 16_000   // older AWS CloudHSM clients take no more in one call
	maxEdDSAMessage = 64 << 20 // Ed25519 has no multi-part form, so its message is held in memory
)

// Sign implements [crypto.Signer]: it signs a digest, or with an Ed25519 key a message. ECDSA
// signatures are DER, and a PSS salt is as long as the hash unless opts gives a length. A token
// that insists on hashing for itself needs [Key.SignStream] or [Key.SignMessage].
func (k *Key) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return k.SignDigest(context.Background(), digest, opts)
}

// SignDigest is [Key.Sign] with a context.
func (k *Key) SignDigest(ctx context.Context, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	m, err := k.choose(opts)
	if err != nil {
		return nil, err
	}
	if m.combined {
		return nil, k.cannot("a digest").WithHint("this token hashes for itself, so give it the message")
	}
	if hash := opts.HashFunc(); hash != 0 && len(digest) != hash.Size() {
		return nil, fault.New(fault.InvalidRequest, "a %v digest has %d bytes, not %d", hash, hash.Size(), len(digest))
	}
	return k.sign(ctx, m, append([]byte(m.prefix), digest...), nil)
}

// SignMessage implements [crypto.MessageSigner], by which crypto/x509 can use any token.
func (k *Key) SignMessage(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	return k.SignStream(context.Background(), bytes.NewReader(message), opts)
}

// SignStream reads a message to its end and signs it, with options and result as for [Key.Sign].
// Where the token can sign a digest, the message is hashed before a session is taken. Otherwise it
// is streamed through the token. An error of the reader is returned as it is.
func (k *Key) SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error) {
	m, err := k.choose(opts)
	if err != nil {
		return nil, err
	}
	switch {
	case m.id == p11.MechEdDSA:
		whole, err := io.ReadAll(io.LimitReader(message, maxEdDSAMessage+1))
		if err != nil {
			return nil, err
		}
		if len(whole) > maxEdDSAMessage {
			return nil, fault.New(fault.TooLarge, "EdDSA signs at most %d MiB directly", maxEdDSAMessage>>20)
		}
		return k.sign(ctx, m, whole, nil)
	case m.combined:
		// A message that fits one chunk can be sent again if its session dies.
		first, err := readChunk(message)
		if err != nil {
			return nil, err
		}
		if len(first) < chunkSize {
			message = nil
		}
		return k.sign(ctx, m, first, message)
	default:
		h := opts.HashFunc().New()
		// Copying to io.Discard uses a pooled buffer, where copying to h would allocate one.
		if _, err := io.Copy(io.Discard, io.TeeReader(message, h)); err != nil {
			return nil, err
		}
		return k.sign(ctx, m, h.Sum([]byte(m.prefix)), nil)
	}
}

// readChunk returns a short chunk only at the end. io.ReadFull would not do: it cannot tell the
// end from a source that fails with io.ErrUnexpectedEOF.
func readChunk(r io.Reader) ([]byte, error) { return io.ReadAll(io.LimitReader(r, chunkSize)) }

// sign gives the token data, followed by rest unless that is nil.
func (k *Key) sign(ctx context.Context, m mechanism, data []byte, rest io.Reader) ([]byte, error) {
	var readErr error
	signature, err := p11.Do(ctx, k.pool, func(s *p11.Session) ([]byte, error) {
		if rest == nil {
			return k.begin(s, m, func() ([]byte, error) { return s.API.Sign(s.Handle, data) })
		}
		_, err := k.begin(s, m, func() ([]byte, error) { return nil, s.API.SignUpdate(s.Handle, data) })
		if err != nil {
			return nil, err
		}
		signature, err := finishStream(s, func() (chunk []byte, _ error) {
			chunk, readErr = readChunk(rest)
			return chunk, readErr
		})
		if err != nil {
			// What was read cannot be read again. An explained error keeps p11.Do from retrying.
			return nil, k.pool.Explain(err)
		}
		return signature, nil
	})
	if readErr != nil {
		return nil, readErr
	}
	if err != nil {
		return nil, err
	}
	k.pool.NoteSignature()
	if _, ok := k.public.(*ecdsa.PublicKey); ok { // tokens give r‖s
		half := len(signature) / 2
		return asn1.Marshal(struct{ R, S *big.Int }{new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:])})
	}
	return signature, nil
}

// begin starts a signature with this key, and takes its first step.
func (k *Key) begin(s *p11.Session, m mechanism, step func() ([]byte, error)) ([]byte, error) {
	object, err := k.handle(s)
	if err != nil {
		return nil, err
	}
	return s.Sign(object, &pkcs11.Mechanism{Mechanism: m.id, Parameter: m.parameter}, k.alwaysPIN, step)
}

// finishStream passes chunks to a signature in progress until one is empty, and returns the signature.
func finishStream(s *p11.Session, next func() ([]byte, error)) ([]byte, error) {
	for {
		chunk, err := next()
		if err != nil {
			return nil, err
		}
		if len(chunk) == 0 {
			break
		}
		if err := s.Call(func() error { return s.API.SignUpdate(s.Handle, chunk) }); err != nil {
			return nil, err
		}
	}
	var signature []byte
	err := s.Call(func() (err error) {
		signature, err = s.API.SignFinal(s.Handle)
		return err
	})
	if err != nil {
		return nil, err
	}
	return signature, nil
}
