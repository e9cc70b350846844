package worker

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
)

const (
	// statusPatience is how long a job waits for an OCSP responder or a CRL. After that it is
	// requeued, and leaves its slot to jobs that need neither.
	statusPatience = 2 * time.Second

	// largeCRLs is the size from which embedded CRLs are worth a warning.
	largeCRLs = 256 << 10
)

// newCollector returns the collector of validation data that a config describes.
func newCollector(cfg *config.Config) (*revocation.Collector, error) {
	maxCRL := cfg.Revocation.MaxCRLMiB << 20
	guard := netguard.Guard{AllowHosts: cfg.AllowHosts, MaxRedirects: 3, MaxBytes: maxCRL}
	collector := &revocation.Collector{Client: guard.Client(), MaxCRL: maxCRL}
	for _, file := range cfg.Revocation.TrustAnchors {
		anchors, err := certs.LoadFile(file)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "revocation.trust_anchors: %w", err)
		}
		collector.Anchors = append(collector.Anchors, anchors...)
	}
	for i, authority := range cfg.Timestamps {
		if authority.Roots == "" {
			continue
		}
		anchors, err := certs.LoadFile(authority.Roots)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "timestamps[%d].roots: %w", i, err)
		}
		collector.TimestampAnchors = append(collector.TimestampAnchors, anchors...)
	}
	return collector, nil
}

// timestampOptions connect a timestamp client to the fleet's limits in Redis.
func timestampOptions(cfg *config.Config, q *queue.Queue, collector *revocation.Collector) tsp.Options {
	// An authority that falls silent leaves at least a quarter of the slots to other jobs.
	slots := cmp.Or(cfg.Worker.Concurrency, 24*runtime.GOMAXPROCS(0))
	return tsp.Options{
		// A nil queue, as in a check without Redis, gives limits for this process alone.
		Limit:          func(name string, perSecond float64) tsp.Limit { return q.Limit(name, perSecond) },
		MaxOutstanding: max(1, slots*3/4),
		Issuers:        collector.Chain,
	}
}

// timedTimestamper measures each request as a stage of its job.
type timedTimestamper struct{ *tsp.Client }

func (t timedTimestamper) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	defer telemetry.Stage(ctx, "timestamp")()
	return t.Client.Timestamp(ctx, hash, digest)
}

// admit fails if a signature at this level could not be completed now. It comes before signing,
// because each attempt that signs and then has to wait wastes a signature of the token.
func (s *setup) admit(ctx context.Context, level formats.Level, key *signingKey) error {
	if key == nil || !level.Includes(formats.BT) {
		return nil
	}
	if level.Includes(formats.BLT) {
		// The answers stay in the collector's cache, where the format will find them.
		chain := key.Certified().Chain
		if _, err := s.collector.CollectWithin(ctx, statusPatience, chain[0], chain); err != nil {
			return fmt.Errorf("validation data for the signer: %w", err)
		}
		// The next token may have another certificate, so a job never fails for this one.
		if chain := s.authorities.RecentChain(); chain != nil {
			_, err := s.collector.CollectWithin(ctx, statusPatience, chain[0], chain)
			if fault.CodeOf(err) == fault.RevocationUnavailable {
				return fmt.Errorf("validation data for the timestamp authority: %w", err)
			}
		}
	}
	timestamps := 1
	if level == formats.BLTA {
		timestamps = 2
	}
	return s.authorities.Admit(ctx, timestamps)
}

// statusFailed reports whether a revocation service has failed, and is not merely still sending.
func statusFailed(err error) bool {
	return fault.CodeOf(err) == fault.RevocationUnavailable && !errors.Is(err, revocation.ErrPending)
}

// jobCollector is the collector as one document's format sees it.
type jobCollector struct {
	*revocation.Collector
	largest atomic.Int64 // the most bytes of CRLs that one chain needed
}

// Collect implements formats.Collector.
func (c *jobCollector) Collect(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) (formats.ValidationData, error) {
	data, err := c.CollectWithin(ctx, statusPatience, cert, known)
	var size int64
	for _, crl := range data.CRLs {
		size += int64(len(crl))
	}
	c.largest.Store(max(c.largest.Load(), size))
	return data, err
}

// warnings tells of CRLs that outweigh the document in which they are embedded.
func (c *jobCollector) warnings(documentSize int64) []string {
	size := c.largest.Load()
	if size < largeCRLs || size < documentSize {
		return nil
	}
	return []string{fmt.Sprintf("the output embeds %d KiB of CRLs for a document of %d KiB; a certificate with a working OCSP responder, or level B-T, keeps it small",
		size>>10, (documentSize+1023)>>10)}
}
