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
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
	"github.com/signmill/signmill/trust/chain"
)

// signingKey is the key that an attempt signs with.
type signingKey struct {
	*keys.Key
	signer *signing.Signer
}

// makeOutput carries out a sign, extend or chain job: read, sign, check, publish. Its caller
// records the result.
func (a *attempt) makeOutput(ctx context.Context) error {
	// The key comes first, so that nothing is read for a token that is unavailable.
	key, err := a.chooseKey(ctx)
	if err != nil {
		return err
	}

	// Read.
	in, err := a.input(ctx)
	if err != nil {
		return err
	}
	opts, err := a.options(ctx, in, key)
	if err != nil {
		return err
	}
	dest, err := a.claimDestination(ctx, in)
	if err != nil || dest.done {
		return err
	}

	if err := a.admit(ctx, opts.Level, key); err != nil {
		return err
	}
	collector := &jobCollector{Collector: a.collector}
	opts.Collector = collector

	// Sign, into an object that nobody can see yet.
	out := a.createOutput(ctx, in, dest)
	defer out.Abort()
	receipt, err := a.write(ctx, out, in, key, opts)

	// Check. The signer has verified the token's signature against the certificate.
	if fault.CodeOf(err) == fault.BadTokenSignature {
		key.Distrust()
	}
	if err != nil {
		return err
	}
	if err := a.checkFilesUnchanged(ctx); err != nil {
		return err
	}
	receipt.Warnings = append(receipt.Warnings, collector.warnings(in.size())...)

	// Publish. The log must learn of a key before any output of that key exists.
	if key != nil {
		if err := a.announce(ctx, audit.KeyFirstUse, a.result.KeyID, a.plan.Profile); err != nil {
			return err
		}
	}
	return a.publish(ctx, out, dest.ref, receipt)
}

// chooseKey returns the profile's current key and notes it in the result. An extend job signs
// nothing, and gets nil.
func (a *attempt) chooseKey(ctx context.Context) (*signingKey, error) {
	if a.job.Operation == tasks.Extend {
		return nil, nil
	}
	revoked, err := a.revocations.at(ctx, a.claim.Epoch)
	if err != nil {
		return nil, err
	}
	key, err := a.keys.Choose(a.plan.Profile, time.Now(), revoked)
	if err != nil {
		return nil, err
	}
	signer, err := key.Signer()
	if err != nil {
		return nil, err
	}
	a.result.KeyID = key.Certified().ID
	a.result.Algorithm = string(signer.Algorithm())
	return &signingKey{key, signer}, nil
}

// options returns what the format needs to write the output. It refuses a format that the key or
// the profile may not sign, or that lacks the job's level.
func (a *attempt) options(ctx context.Context, in *input, key *signingKey) (formats.Options, error) {
	if key != nil {
		err := key.Certified().Scope.Permits(a.job.Tenant, a.config.Environment, in.format.Name)
		if err != nil {
			return formats.Options{}, fmt.Errorf("%s: %w", key.Owner, err)
		}
	}
	a.result.Format = in.format.Name
	a.result.Level = a.plan.Level
	if err := a.plan.Permits(in.format); err != nil {
		return formats.Options{}, err
	}
	opts, err := a.plan.Options(ctx, in.format)
	if err != nil {
		return formats.Options{}, err
	}
	opts.Payload = in.payload
	err = a.equip(&opts)
	return opts, err
}

// equip adds the services that long-term levels use.
func (s *setup) equip(opts *formats.Options) error {
	if opts.Level.Includes(formats.BT) && s.timestamper == nil {
		return fault.New(fault.InvalidConfig, "it needs a timestamp, and the worker knows no authority").WithHint("add one under timestamps in the config")
	}
	opts.Timestamper = s.timestamper
	opts.Collector = s.collector
	return nil
}

// write has the format write the job's output to dst.
func (a *attempt) write(ctx context.Context, dst io.Writer, in *input, key *signingKey, opts formats.Options) (formats.Receipt, error) {
	defer telemetry.Stage(ctx, "produce")()
	switch {
	case a.job.Operation == tasks.Extend:
		// A format without Extend has no level above B-B, so options has refused the job.
		return in.format.Extend(ctx, dst, in.source, opts)
	case a.job.Operation == tasks.Chain:
		intermediary := chain.Intermediary{Signer: key.signer}
		intermediary.Verifier, intermediary.Request = a.verifier()
		receipt, _, err := intermediary.Wrap(ctx, dst, in.source, opts)
		return receipt, err
	case in.files != nil:
		return in.format.Folder.Sign(ctx, dst, in.files, key.signer, opts)
	case in.source.Bytes() != nil:
		// Formats use the bytes of a bytes.Reader without copying them.
		return in.format.Sign(ctx, dst, bytes.NewReader(in.source.Bytes()), key.signer, opts)
	default:
		return in.format.Sign(ctx, dst, in.source, key.signer, opts)
	}
}
