package audit

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"log/slog"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/signing"
)

const (
	notaryTimeout = time.Minute     // for one checkpoint or anchor
	closingTime   = 3 * time.Second // for the last of each, once the sequencer has stopped
	maxRetryPause = 10 * time.Second
)

// Notary says how a [Sequencer] signs checkpoints and anchors them in time. Both happen beside
// the appends, which never wait for a token or a timestamp authority.
type Notary struct {
	// Origin names the log in its checkpoints, such as "example.com/signmill". It has no
	// space or plus sign.
	Origin string

	// Signer returns the log's key, which must be for ES256 or EdDSA. It is called for each
	// checkpoint, so the key may be absent for a while, or change.
	Signer func(ctx context.Context) (*signing.Signer, error)

	// Interval is the least time between checkpoints. The default is a tenth of a second.
	// While the log grows without a pause, they are ten times as far apart.
	Interval time.Duration

	// Timestamper supplies the anchors. With nil there are none.
	Timestamper formats.Timestamper

	// AnchorInterval is the least time between anchors. The default is an hour.
	AnchorInterval time.Duration
}

func (n *Notary) validate() error {
	if !validOrigin(n.Origin) {
		return fault.New(fault.InvalidConfig, "the log's origin %q is empty, or has a space or a plus sign", n.Origin).
			WithHint("name the log like a URL without its scheme, such as example.com/signmill")
	}
	if n.Signer == nil {
		return fault.New(fault.InvalidConfig, "the log's notary has no signer")
	}
	return nil
}

// start signs the tips that it is offered, until ctx ends and the last one is signed.
func (n *Notary) start(ctx context.Context, workers *sync.WaitGroup, log *Log, logger *slog.Logger) latest[tip] {
	toSign, toAnchor := make(latest[tip], 1), make(latest[int64], 1)
	anchoring, stopAnchoring := context.WithCancel(context.WithoutCancel(ctx))
	workers.Go(func() {
		defer stopAnchoring()
		// A checkpoint takes a turn of the token from the jobs, so a busy log gets fewer.
		interval := cmp.Or(n.Interval, time.Second/10)
		toSign.follow(ctx, interval, 10*interval, func(ctx context.Context, t tip) error {
			err := log.provide(ctx, checkpoints.name(t.size), func() ([]byte, error) { return n.checkpoint(ctx, t) })
			if err != nil {
				logger.Warn("audit log: no checkpoint yet", "entries", t.size, "error", err)
				return err
			}
			toAnchor.offer(t.size)
			return nil
		})
	})
	if n.Timestamper != nil {
		workers.Go(func() {
			toAnchor.follow(anchoring, cmp.Or(n.AnchorInterval, time.Hour), 0, func(ctx context.Context, size int64) error {
				err := log.provide(ctx, anchors.name(size), func() ([]byte, error) { return n.anchor(ctx, log, size) })
				if err != nil {
					logger.Warn("audit log: no anchor yet", "entries", size, "error", err)
				}
				return err
			})
		})
	}
	return toSign
}

func (n *Notary) checkpoint(ctx context.Context, t tip) ([]byte, error) {
	signer, err := n.Signer(ctx)
	if err != nil {
		return nil, err
	}
	return signCheckpoint(ctx, signer, n.Origin, t)
}

// anchor stamps the checkpoint that is stored, which may be a rival's with another signature.
func (n *Notary) anchor(ctx context.Context, log *Log, size int64) ([]byte, error) {
	note, err := log.storage.Read(ctx, checkpoints.name(size))
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(note)
	return n.Timestamper.Timestamp(ctx, crypto.SHA256, digest[:])
}

// provide creates a file unless it exists. It looks first, since producing one may cost money.
func (l *Log) provide(ctx context.Context, name string, produce func() ([]byte, error)) error {
	if _, err := l.storage.Read(ctx, name); fault.CodeOf(err) != fault.SourceNotFound {
		return err
	}
	data, err := produce()
	if err != nil {
		return err
	}
	if err := l.storage.Create(ctx, name, data); fault.CodeOf(err) != fault.DestinationExists {
		return err
	}
	return nil
}
