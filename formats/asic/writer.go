package asic

import (
	"archive/zip"
	"compress/flate"
	"context"
	"crypto"
	"crypto/sha256"
	"hash"
	"hash/crc32"
	"io"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
)

// writer writes a container.
type writer struct {
	zip      *zip.Writer
	output   hash.Hash
	modified time.Time
	unpacked int64
}

func newWriter(dst io.Writer, opts formats.Options) *writer {
	w := &writer{output: sha256.New(), modified: opts.SigningTime()}
	w.zip = zip.NewWriter(io.MultiWriter(dst, w.output))
	// Java's streaming reader takes an entry of unknown length only if it is deflated. Huffman coding
	// alone is fast, and never packs more than 8 to 1, so no verifier takes the result for a ZIP bomb.
	var deflater *flate.Writer
	w.zip.RegisterCompressor(zip.Deflate, func(dst io.Writer) (io.WriteCloser, error) {
		if deflater == nil {
			var err error
			deflater, err = flate.NewWriter(dst, flate.HuffmanOnly)
			return deflater, err
		}
		deflater.Reset(dst)
		return deflater, nil
	})
	return w
}

// declare writes the mimetype entry: first, stored and with no extra field, so that the type
// stands at a fixed offset (ETSI EN 319 162-1 §A.1).
func (w *writer) declare(k *kind) error {
	size := uint64(len(k.mediaType))
	header := &zip.FileHeader{
		Name: mimetypeName, Method: zip.Store, CreatorVersion: 20, ReaderVersion: 10,
		CRC32: crc32.ChecksumIEEE([]byte(k.mediaType)), CompressedSize64: size, UncompressedSize64: size,
	}
	header.SetModTime(w.modified) //nolint:staticcheck // CreateRaw reads only the old fields
	dst, err := w.zip.CreateRaw(header)
	if err != nil {
		return err
	}
	_, err = io.WriteString(dst, k.mediaType)
	return err
}

func (w *writer) create(name string) (io.Writer, error) {
	return w.zip.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Deflate, Modified: w.modified})
}

func (w *writer) add(name string, content []byte) error {
	dst, err := w.create(name)
	if err != nil {
		return err
	}
	_, err = dst.Write(content)
	return err
}

// storing returns a file that is put in the container as it is copied. After that its Digest is
// the SHA-256 of what was stored.
func (w *writer) storing(f *fileset.File) *fileset.File {
	stored := sha256.New()
	return &fileset.File{
		Name:      f.Name,
		MediaType: f.MediaType,
		Digest:    func(context.Context, crypto.Hash) ([]byte, error) { return stored.Sum(nil), nil },
		Copy: func(ctx context.Context, dst io.Writer) error {
			entry, err := w.create(f.Name)
			if err != nil {
				return err
			}
			return f.Copy(ctx, io.MultiWriter((*sizeLimit)(&w.unpacked), entry, stored, dst))
		},
	}
}

// sizeLimit counts the bytes of a new container's documents, and stops short of what [Parse] refuses.
type sizeLimit int64

func (n *sizeLimit) Write(p []byte) (int, error) {
	*n += sizeLimit(len(p))
	if *n > maxUnpacked-maxMetaBytes {
		return 0, tooLarge("the files have more than %d GiB together", maxUnpacked>>30)
	}
	return len(p), nil
}

func (w *writer) close(input []byte, warnings []string) (formats.Receipt, error) {
	if err := w.zip.Close(); err != nil {
		return formats.Receipt{}, err
	}
	return formats.Receipt{
		InputSHA256:  [sha256.Size]byte(input),
		OutputSHA256: [sha256.Size]byte(w.output.Sum(nil)),
		Warnings:     warnings,
	}, nil
}
