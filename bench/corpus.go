package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
)

// corpus is a kind of invoice. Rows share its objects, which lie a hundred to a folder.
type corpus struct {
	name string
	size int64
}

var (
	smallPDFs = corpus{"small", 0} // about 4 KB
	usualPDFs = corpus{"usual", 100_000}
)

const perFolder = 100

func documents(key string) store.Ref { return store.Ref{Bucket: "documents", Key: key} }

func (c corpus) document(n int) []byte { return sample.Invoice{Number: n, Size: c.size}.PDF() }

// object returns the place of document n. The first 100,000 share a prefix, as do the first
// 10,000, 1,000 and 100, so a few prefixes name any number of them.
func (c corpus) object(n int) store.Ref {
	return documents(fmt.Sprintf("%s/%d/%d/%d/%d/%06d.pdf", c.name, n/100_000, n/10_000%10, n/1000%10, n/perFolder%10, n))
}

// prefixes names the first count documents, which must be whole folders.
func (b *bench) prefixes(c corpus, count int) (prefixes []string) {
	if count == b.filled[c.name] {
		return []string{documents(c.name + "/").String()}
	}
	for n, span, depth := 0, 100_000, 1; n < count; {
		if n+span > count {
			span, depth = span/10, depth+1
			continue
		}
		prefixes = append(prefixes, documents(c.object(n).Key[:len(c.name)+1+2*depth]).String())
		n += span
	}
	return prefixes
}

// fill sees that a corpus has this many documents in a full run, and returns how many this run uses.
func (b *bench) fill(ctx context.Context, c corpus, full int) (int, error) {
	have, count := b.filled[c.name], max(perFolder, b.size(full)/perFolder*perFolder)
	err := inParallel(ctx, 16, count-have, func(n int) error {
		return b.store.Put(ctx, c.object(have+n), c.document(have+n), store.CreateOptions{Overwrite: true})
	})
	if err == nil {
		b.filled[c.name] = max(have, count)
	}
	return count, err
}

// freshPrefix returns a place that nothing has been written to.
func (b *bench) freshPrefix() store.Ref {
	b.outputs++
	return documents(fmt.Sprintf("out/%d/", b.outputs))
}

// fillFolder is fill for local files, which lie in one folder. It returns that folder too.
func (b *bench) fillFolder(c corpus, full int) (folder string, count int, err error) {
	count = b.size(full)
	folder = filepath.Join(b.files(), fmt.Sprintf("%s-%d", c.name, count))
	if _, err := os.Stat(folder); err == nil {
		return folder, count, nil
	}
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return "", 0, err
	}
	for n := range count {
		if err := os.WriteFile(filepath.Join(folder, fileName(n)), c.document(n), 0o600); err != nil {
			return "", 0, err
		}
	}
	syscall.Sync() // or the first trial would pay for these writes
	return folder, count, nil
}

func fileName(n int) string { return fmt.Sprintf("%06d.pdf", n) }

// freshFolder names a local folder that does not exist yet.
func (b *bench) freshFolder() string {
	b.outputs++
	return filepath.Join(b.files(), fmt.Sprintf("out-%d", b.outputs))
}

// upload streams one large document into the store.
func (b *bench) upload(ctx context.Context, name string, write func(io.Writer) error) (store.Ref, error) {
	ref := b.freshPrefix().Join(name)
	w := b.store.Create(ctx, ref, store.CreateOptions{})
	defer w.Abort()
	if err := write(w); err != nil {
		return ref, err
	}
	return ref, w.Commit()
}

// writeUBL writes an invoice with so many lines, of about 300 bytes each.
func writeUBL(dst io.Writer, lines int) error {
	const space = "urn:oasis:names:specification:ubl:schema:xsd:"
	w := bufio.NewWriter(dst) // it keeps the first error for Flush
	fmt.Fprintf(w, `<Invoice xmlns="%sInvoice-2" xmlns:cac="%[1]sCommonAggregateComponents-2" xmlns:cbc="%[1]sCommonBasicComponents-2">`, space)
	for n := range lines {
		fmt.Fprintf(w, `
  <cac:InvoiceLine>
    <cbc:ID>%07d</cbc:ID>
    <cbc:InvoicedQuantity unitCode="EA">2</cbc:InvoicedQuantity>
    <cbc:LineExtensionAmount currencyID="EUR">19.90</cbc:LineExtensionAmount>
    <cac:Item>
      <cbc:Name>Nuts &amp; bolts, Größe %[1]d</cbc:Name>
    </cac:Item>
  </cac:InvoiceLine>`, n+1)
	}
	fmt.Fprint(w, "\n</Invoice>\n")
	return w.Flush()
}

// inParallel calls do for each number below count, from so many goroutines.
func inParallel(ctx context.Context, goroutines, count int, do func(n int) error) error {
	var next atomic.Int64
	group, running := errgroup.WithContext(ctx)
	for range goroutines {
		group.Go(func() error {
			for n := int(next.Add(1)) - 1; n < count && running.Err() == nil; n = int(next.Add(1)) - 1 {
				if err := do(n); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}
