package keys

import (
	"context"
	"crypto"
	"io"
	"runtime"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/telemetry"
)

// signingKey makes a provider's key a signing.Key. It takes a turn at the token for each
// signature, and takes the key out of service when the token fails.
type signingKey struct {
	PrivateKey
	copy *keyCopy
}

func (k signingKey) SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error) {
	if streaming, ok := k.PrivateKey.(StreamingKey); ok && streaming.TokenHashes(opts) {
		return k.inTurn(ctx, func() ([]byte, error) {
			return streaming.SignStream(ctx, progressReader{message, k.copy.token}, opts)
		})
	}
	// The message is read before the turn is taken, so that no turn is held across a download.
	digest, err := digestOf(message, opts.HashFunc())
	if err != nil {
		return nil, err
	}
	return k.inTurn(ctx, func() ([]byte, error) {
		start := time.Now()
		signature, err := k.SignDigest(ctx, digest, opts)
		if err == nil {
			k.copy.token.noteDuration(time.Since(start))
		}
		return signature, err
	})
}

// inTurn waits for a turn at the token, and runs sign in it.
func (k signingKey) inTurn(ctx context.Context, sign func() ([]byte, error)) ([]byte, error) {
	waited := telemetry.Stage(ctx, "token_wait")
	endTurn, err := k.copy.token.takeTurn(ctx)
	waited()
	if err != nil {
		return nil, err
	}
	signed := telemetry.Stage(ctx, "C_Sign")
	signature, err := sign()
	signed()
	endTurn()
	runtime.Gosched()     // let the next job start the token before this one goes on with its document
	if ctx.Err() == nil { // a job that was cancelled says nothing about the token
		k.noteFailure(err)
	}
	return signature, err
}

// noteFailure takes the key out of service if err means that its token cannot sign.
func (k signingKey) noteFailure(err error) {
	switch fault.CodeOf(err) {
	case fault.TokenUnavailable, fault.WrongPIN, fault.PINUnavailable:
		if !isThrottled(err) {
			k.copy.lose(err)
		}
	}
}

// digestOf hashes a message. Ed25519 has no hash and gets the message itself, whose size
// signing.Signer has already limited.
func digestOf(message io.Reader, hash crypto.Hash) ([]byte, error) {
	if hash == 0 {
		return io.ReadAll(message)
	}
	h := hash.New()
	// Copying to io.Discard uses a pooled buffer, where copying to h would allocate one.
	if _, err := io.Copy(io.Discard, io.TeeReader(message, h)); err != nil {
		return nil, err
	}
	return h.Sum(nil), nil
}

// progressReader notes that a token which keeps reading a long message has not hung.
type progressReader struct {
	io.Reader
	token *token
}

func (r progressReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.token.noteProgress()
	return n, err
}
