package batch

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"iter"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// ready is the state of a document that a dry run finds no fault with.
const ready tasks.State = "ready"

// DryRun prints what would be signed and what refused. It puts each document through its format
// with a throwaway key and discards the output, so it needs no queue, worker or token.
func (r *Run) DryRun(ctx context.Context, requests []tasks.Job) error {
	if _, err := r.preflight(ctx, requests); err != nil {
		return err
	}
	return r.dryRun(ctx, r.documents(ctx, requests))
}

func (r *Run) dryRun(ctx context.Context, docs iter.Seq2[document, error]) error {
	signer, err := throwawaySigner()
	if err != nil {
		return err
	}
	for doc, err := range docs {
		if err != nil {
			return err
		}
		if doc.skipped != "" {
			r.Printer.Skip(doc.skipped)
			continue
		}
		result := tasks.Result{Source: doc.Source, Operation: doc.Operation, State: ready}
		err = r.rehearse(ctx, doc, signer, &result)
		if stopsRun(ctx, err) {
			return err
		}
		if err != nil {
			result = refused(doc, err)
		}
		if err := r.Printer.Print(result, false); err != nil {
			return err
		}
	}
	return nil
}

func (r *Run) rehearse(ctx context.Context, doc document, signer *signing.Signer, result *tasks.Result) error {
	doc = r.withSuffix(ctx, doc)
	if err := doc.check(); err != nil {
		return err
	}
	job, err := r.asStaged(doc)
	if err != nil {
		return err
	}
	p, err := plan.New(r.Config, job)
	if err != nil {
		return err
	}
	format, err := r.trial(ctx, doc, p, signer, result)
	if err != nil {
		return err
	}
	output, err := p.Destination(format)
	if err != nil {
		return err
	}
	result.Format, result.Level, result.Output = format.Name, p.Level, output.String()
	if !remote(doc.To) {
		result.Output = filepath.Join(doc.To, strings.TrimPrefix(result.Output, job.To))
		err = occupied(result.Output, doc)
	} else if !doc.Overwrite && plan.Exists(ctx, r.Store, output.String()) {
		err = fault.New(fault.DestinationExists, "%s already exists", output)
	}
	if err != nil {
		result.Warnings = append(result.Warnings, err.Error()+"; it is kept if it is this document's output, and otherwise the job fails")
	}
	return nil
}

// asStaged returns a job like the one that stage would make, and copies nothing.
func (r *Run) asStaged(doc document) (tasks.Job, error) {
	job := doc.Job
	source, readable := r.sourceURL(job.Tenant, doc.Source, job.TakesPrefix())
	to, writable := r.destinationURL(job.Tenant, doc.To)
	staging, err := r.Config.StagingFolder(job.Tenant)
	if err != nil && (!readable || !writable) {
		return job, err
	}
	job.Source = cmp.Or(source, staging.Join("uploads/"+job.Name).String())
	job.To = cmp.Or(to, staging.Join("outputs/").String())
	return job, nil
}

func (r *Run) trial(ctx context.Context, doc document, p *plan.Plan, signer *signing.Signer, result *tasks.Result) (format catalog.Format, err error) {
	if p.TakesPrefix() {
		format, err = catalog.Named(p.Format)
		if err != nil {
			return format, err
		}
		return format, p.Permits(format)
	}
	// A file in a named folder is read through the store, which may refuse it.
	url, _ := r.sourceURL(doc.Tenant, doc.Source, false)
	src, closer, err := r.open(ctx, cmp.Or(url, doc.Source))
	if err != nil {
		return format, err
	}
	defer closer.Close()
	format, err = catalog.ForSigning(p.Format, doc.Source, src)
	if err != nil {
		return format, err
	}
	if err := p.Permits(format); err != nil {
		return format, err
	}
	opts, err := p.Options(ctx, format)
	if err != nil {
		return format, err
	}
	opts.Level = formats.BB
	receipt, err := format.Sign(ctx, io.Discard, src, signer, opts)
	result.Warnings = receipt.Warnings
	return format, err
}

func (r *Run) open(ctx context.Context, source string) (formats.Source, io.Closer, error) {
	if ref, err := store.ParseRef(source); err == nil {
		object, err := r.Store.Open(ctx, ref, "")
		return object, object, err
	}
	file, size, err := openFile(source)
	return io.NewSectionReader(file, 0, size), file, err
}

func throwawaySigner() (*signing.Signer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "Dry run"}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	chain, err := x509.ParseCertificates(der)
	if err != nil {
		return nil, err
	}
	return signing.NewSigner(signing.FromSigner(key), signing.ES256, chain)
}
