package worker

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust/chain"
)

func (t *try) sign(ctx context.Context) error {
	key, signer, err := t.key(ctx) // first, so that nothing is read for a token that is away
	if err != nil {
		return err
	}
	if t.plan.From.IsPrefix() {
		return t.signPrefix(ctx, key, signer)
	}
	src, err := t.source(ctx)
	if err != nil {
		return err
	}
	format, err := catalog.ForSigning(t.job.Format, t.job.Source, src)
	if err != nil {
		return err
	}
	return t.publishSigned(ctx, key, format, new(src.Object()), func(dst io.Writer, opts formats.Options) (formats.Receipt, error) {
		if whole := src.Bytes(); whole != nil { // formats take these without a copy
			return format.Sign(ctx, dst, bytes.NewReader(whole), signer, opts)
		}
		return format.Sign(ctx, dst, src, signer, opts)
	})
}

func (t *try) signPrefix(ctx context.Context, key *keys.Key, signer *signing.Signer) error {
	format, err := catalog.Named(formats.Pack)
	if err != nil {
		return err
	}
	if err := t.reserve(ctx, largeShare); err != nil {
		return err
	}
	return t.publishSigned(ctx, key, format, &store.Object{}, func(dst io.Writer, opts formats.Options) (formats.Receipt, error) {
		receipt, err := pack.SignFiles(ctx, dst, &prefixFiles{store: t.store, prefix: t.plan.From}, signer, opts)
		if err != nil {
			return receipt, err
		}
		now, err := store.Version(ctx, t.store, t.plan.From, formats.PackManifest)
		if err == nil && t.job.SourceVersion != "" && now != t.job.SourceVersion {
			err = fault.New(fault.SourceChanged, "its objects have changed since the job was submitted").WithHint("submit it again")
		}
		return receipt, err
	})
}

// key chooses the profile's key, and notes it in the result.
func (t *try) key(ctx context.Context) (*keys.Key, *signing.Signer, error) {
	revoked, err := t.revocations.at(ctx, t.claim.Epoch)
	if err != nil {
		return nil, nil, err
	}
	key, err := t.keys.Choose(t.plan.Profile, time.Now(), revoked)
	if err != nil {
		return nil, nil, err
	}
	signer, err := key.Signer()
	if err != nil {
		return nil, nil, err
	}
	t.result.KeyID, t.algorithm = key.Certified().ID, string(signer.Algorithm())
	return key, signer, nil
}

// publishSigned is publish for an output that the key signs.
func (t *try) publishSigned(ctx context.Context, key *keys.Key, format catalog.Format, src *store.Object, write producer) error {
	scope := key.Certified().Scope
	if err := scope.Permits(t.job.Tenant, t.config.Environment, format.Name); err != nil {
		return fmt.Errorf("%s: %w", key.Owner, err)
	}
	err := t.publish(ctx, format, src, func(dst io.Writer, opts formats.Options) (formats.Receipt, error) {
		receipt, err := write(dst, opts)
		if err != nil {
			return receipt, err
		}
		return receipt, t.announce(ctx, audit.KeyFirstUse, t.result.KeyID, t.plan.Profile)
	})
	if fault.CodeOf(err) == fault.BadTokenSignature {
		key.Distrust()
	}
	return err
}

func (t *try) extend(ctx context.Context) error {
	src, err := t.source(ctx)
	if err != nil {
		return err
	}
	format, err := catalog.ForSigned(t.job.Source, src)
	if err != nil {
		return err
	}
	payload, _, err := t.payload(ctx, format)
	if err != nil {
		return err
	}
	// A format with no Extend has no level past B-B, which publish refuses.
	return t.publish(ctx, format, new(src.Object()), func(dst io.Writer, opts formats.Options) (formats.Receipt, error) {
		opts.Payload = payload
		return format.Extend(ctx, dst, src, opts)
	})
}

// chain verifies an originator's JWS, and signs a statement that holds it.
func (t *try) chain(ctx context.Context) error {
	key, signer, err := t.key(ctx)
	if err != nil {
		return err
	}
	src, err := t.source(ctx)
	if err != nil {
		return err
	}
	format, err := catalog.Named(formats.JWS)
	if err != nil {
		return err
	}
	payload, _, err := t.payload(ctx, format)
	if err != nil {
		return err
	}
	intermediary := chain.Intermediary{Signer: signer}
	intermediary.Verifier, intermediary.Request = t.verifier()
	return t.publishSigned(ctx, key, format, new(src.Object()), func(dst io.Writer, opts formats.Options) (formats.Receipt, error) {
		opts.Payload = payload
		receipt, _, err := intermediary.Wrap(ctx, dst, src, opts)
		return receipt, err
	})
}
