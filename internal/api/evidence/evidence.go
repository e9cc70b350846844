// Package evidence gathers what an auditor needs to check one document offline, as a ZIP file: the
// document with its signature or evidence record, the proof of its entry in the audit log, the
// certificates, and the commands that check them.
//
// Start with [Gatherer.OfJob] or [Gatherer.OfArchived], then [Bundle.Write]. Gathering compares each
// file with the log's digest, so that a refusal comes before the first byte is sent. It validates no
// signature: that is for the auditor's own verifier.
package evidence

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/tasks"
)

// Gatherer reads the parts of bundles.
type Gatherer struct {
	Config *config.Config
	Store  store.Store
}

// Bundle is the evidence for one document. It must be closed.
type Bundle struct {
	job     tasks.Result
	signed  store.Reader // the signed document, or the signature or record
	covered store.Reader // what a detached signature or a record covers; nil if there is no such file
	proof   []byte

	needsFiles   bool // the signature covers a folder, which is too large to include
	needsPayload bool // the signature is detached, and what it covers was not found
	signers      [][]*x509.Certificate
	tsas         []*x509.Certificate
	logChain     []*x509.Certificate // nil if the log's certificate was not found
	anchored     bool                // the proof has a timestamp that verifies under tsas
}

// Close releases the bundle's files.
func (b *Bundle) Close() {
	for _, file := range []store.Reader{b.signed, b.covered} {
		if file != nil {
			_ = file.Close()
		}
	}
}

// OfJob gathers the evidence for a job's output or, for a verify job, its source.
func (g Gatherer) OfJob(ctx context.Context, job tasks.Result, proof []byte) (*Bundle, error) {
	return g.gather(ctx, job, proof, func(b *Bundle) error { return g.openSigned(ctx, b) })
}

// gather makes a bundle of the files that open puts into it, and adds their certificates.
func (g Gatherer) gather(ctx context.Context, job tasks.Result, proof []byte, open func(*Bundle) error) (*Bundle, error) {
	b := &Bundle{job: job, proof: proof}
	err := open(b)
	if err == nil {
		err = g.addCertificates(ctx, b)
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (g Gatherer) openSigned(ctx context.Context, b *Bundle) (err error) {
	job := b.job
	url, sum := job.Output, job.OutputSHA256
	if job.Operation == tasks.Verify {
		url, sum = job.Source, job.InputSHA256
	}
	b.signed, err = g.open(ctx, url, sum)
	if err != nil {
		return err
	}
	format, beside, _ := catalog.BySuffix(job.Source)
	if job.Operation == tasks.Sign {
		format, _ = catalog.Named(job.Format)
	}
	switch {
	case !format.Detached || job.Operation == tasks.Chain:
	case format.Folder != nil && (strings.HasSuffix(job.Source, "/") || catalog.IsManifest(job.Source)):
		b.needsFiles = true
	case job.Operation == tasks.Sign:
		b.covered, err = g.open(ctx, job.Source, job.InputSHA256)
	default:
		// The log has no digest of a verified or extended signature's payload. It may also be
		// absent for a good reason, since a signature can hold its own.
		if job.Job.Payload != "" {
			beside = job.Job.Payload
		}
		b.covered, err = g.openPayload(ctx, job.Tenant, beside)
		b.needsPayload = b.covered == nil
	}
	return err
}

// openPayload returns nil if the tenant has no such file.
func (g Gatherer) openPayload(ctx context.Context, tenant, url string) (store.Reader, error) {
	ref, err := store.ParseRef(url)
	if err != nil || ref.IsPrefix() || g.Config.MayRead(tenant, ref) != nil {
		return nil, nil
	}
	payload, err := g.Store.Open(ctx, ref, "")
	if fault.CodeOf(err) == fault.SourceNotFound {
		return nil, nil
	}
	return payload, err
}

// open returns an object if it still has the SHA-256 that the log has for it.
func (g Gatherer) open(ctx context.Context, url, logged string) (store.Reader, error) {
	ref, err := store.ParseRef(url)
	if err != nil {
		return nil, err
	}
	file, err := g.openPresent(ctx, ref, "restore it, or get the job's proof alone")
	if err != nil {
		return nil, err
	}
	sum, err := digestOf(file, crypto.SHA256)
	if err == nil && hex.EncodeToString(sum) != logged {
		err = fault.New(fault.NoOutput, "%s has been replaced since the job ended", url).WithHint("restore the version whose SHA-256 is %s", logged)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func (g Gatherer) openPresent(ctx context.Context, ref store.Ref, hint string) (store.Reader, error) {
	file, err := g.Store.Open(ctx, ref, "")
	if fault.CodeOf(err) == fault.SourceNotFound {
		return nil, fault.New(fault.NoOutput, "%s is not in the store", ref).WithHint("%s", hint)
	}
	return file, err
}

func digestOf(file store.Reader, hash crypto.Hash) ([]byte, error) {
	sum := hash.New()
	_, err := io.Copy(sum, formats.Stream(file))
	return sum.Sum(nil), err
}

// OfArchived gathers the evidence for one object of an archive job, given its path under the job's source.
func (g Gatherer) OfArchived(ctx context.Context, job tasks.Result, name string, proof []byte) (*Bundle, error) {
	return g.gather(ctx, job, proof, func(b *Bundle) error { return g.openArchived(ctx, b, name) })
}

func (g Gatherer) openArchived(ctx context.Context, b *Bundle, name string) error {
	if name == "" || path.Clean("/"+name) != "/"+name {
		return fault.New(fault.InvalidRequest, "an archive has many objects").WithHint("name one by its path under %s", b.job.Source)
	}
	object, err := store.ParseRef(b.job.Source + name)
	if err != nil {
		return err
	}
	record, err := store.ParseRef(b.job.Output + name + manifest.RecordSuffix)
	if err != nil {
		return err
	}
	for _, ref := range []store.Ref{object, record} {
		if err := g.Config.MayRead(b.job.Tenant, ref); err != nil {
			return err
		}
	}
	b.covered, err = g.openPresent(ctx, object, "check its path under "+b.job.Source+", or restore it")
	if err != nil {
		return err
	}
	b.signed, err = g.openPresent(ctx, record, "if the object is new, archive the prefix again; otherwise restore its record")
	if err != nil {
		return err
	}
	const maxRecord = 16 << 20 // as much as an archive run reads
	data, err := io.ReadAll(io.LimitReader(formats.Stream(b.signed), maxRecord))
	if err != nil {
		return err
	}
	read, err := ers.Read(data)
	if err != nil {
		return err
	}
	sum, err := digestOf(b.covered, read.Hash())
	if err == nil && !read.Covers(sum) {
		err = fault.New(fault.NoOutput, "%s has changed since its record was made", object).WithHint("restore it, or archive the prefix again")
	}
	return err
}

func (g Gatherer) addCertificates(ctx context.Context, b *Bundle) error {
	b.readEmbedded(ctx)
	logFolder, err := g.Config.LogFolder()
	if err != nil {
		return err
	}
	if len(b.signers) == 0 && b.job.KeyID != "" { // a bare signature, or an encrypted document
		b.signers, err = auditlog.KeptChains(ctx, g.Store, logFolder, b.job.KeyID)
		if err != nil {
			return err
		}
	}
	for _, authority := range g.Config.Timestamps {
		roots, _ := certs.LoadFile(authority.Roots) // the API's machine may lack the file
		b.addAuthorities(roots...)
	}

	chains, err := auditlog.KeptChains(ctx, g.Store, logFolder, auditlog.LogKey)
	if err != nil {
		return err
	}
	for _, chain := range chains {
		pins := audit.Pins{Keys: []crypto.PublicKey{chain[0].PublicKey}}
		if _, err := audit.CheckProof(ctx, b.proof, pins); err != nil {
			continue // a key that the log had at another time
		}
		b.logChain = chain
		pins.Authorities = b.tsas
		inclusion, err := audit.CheckProof(ctx, b.proof, pins)
		b.anchored = err == nil && !inclusion.AnchorTime.IsZero()
	}
	return nil
}

// readEmbedded takes the certificates that the signed file holds, as far as it can be parsed.
func (b *Bundle) readEmbedded(ctx context.Context) {
	var options formats.ParseOptions
	if b.covered != nil {
		options.Payload = b.covered
	}
	envelope, err := catalog.Parse(ctx, b.signed.Object().Ref.Key, b.signed, options)
	if err != nil {
		return
	}
	stamps := envelope.Timestamps
	for _, signature := range envelope.Signatures {
		stamps = append(stamps, signature.Timestamps...)
		known := slices.ContainsFunc(b.signers, func(chain []*x509.Certificate) bool { return chain[0].Equal(signature.Certificate) })
		if signature.Certificate != nil && !known {
			b.signers = append(b.signers, certs.Chain(signature.Certificate, signature.Certificates))
		}
	}
	for _, stamp := range stamps {
		b.addAuthorities(stamp.Certificate)
	}
}

func (b *Bundle) addAuthorities(found ...*x509.Certificate) {
	for _, cert := range found {
		if cert != nil && !slices.ContainsFunc(b.tsas, cert.Equal) {
			b.tsas = append(b.tsas, cert)
		}
	}
}

// fingerprint spells a certificate's SHA-256 as OpenSSL prints it.
func fingerprint(cert *x509.Certificate) string {
	return strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(cert.Raw)), " ", ":")
}
