package main

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/digitorus/pdf"
	pdfsign "github.com/digitorus/pdfsign/sign"
	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// loop is a trial that repeats work on so many cores, from bytes to bytes, and gives its rate.
// If check is not nil, it gets a last output.
func (b *bench) loop(cores int, check func([]byte) error, work func(io.Writer) error) trial {
	return func() (float64, error) {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
		var (
			group errgroup.Group
			count atomic.Int64
		)
		outputs, began := make([]bytes.Buffer, cores), time.Now()
		for i := range outputs {
			group.Go(func() (err error) {
				for more := true; more; more = err == nil && time.Since(began) < b.window() {
					outputs[i].Reset()
					err = work(&outputs[i])
					count.Add(1)
				}
				return err
			})
		}
		err := group.Wait()
		rate := float64(count.Load()) / time.Since(began).Seconds()
		if err == nil && check != nil {
			err = check(outputs[0].Bytes())
		}
		return rate, err
	}
}

func signWith(ctx context.Context, sign formats.SignFunc, signer *signing.Signer, document []byte) func(io.Writer) error {
	return func(dst io.Writer) error {
		_, err := sign(ctx, dst, bytes.NewReader(document), signer, formats.Options{})
		return err
	}
}

func verifyPinned(ctx context.Context, signer *x509.Certificate, pdf []byte) func(io.Writer) error {
	verifier := trust.Verifier{Policy: trust.Pin(signer)}
	return func(io.Writer) error {
		report, err := verifier.Verify(ctx, pades.Parse, bytes.NewReader(pdf), formats.ParseOptions{}, trust.Request{})
		if err != nil {
			return err
		}
		return report.Err()
	}
}

// profileSigner returns a profile's key and signer, as a worker has them.
func (b *bench) profileSigner(ctx context.Context, profile string) (*hsm.Key, *signing.Signer, error) {
	token, err := b.openToken(ctx, b.config.Tokens["dev"].Module)
	if err != nil {
		return nil, nil, err
	}
	settings := b.config.Profiles[profile]
	key, err := token.Key(ctx, settings.Keys[0].URI)
	if err != nil {
		return nil, nil, err
	}
	data, err := os.ReadFile(b.certificateFile(profile))
	if err != nil {
		return nil, nil, err
	}
	chain, err := certs.Load(data)
	if err != nil {
		return nil, nil, err
	}
	signer, err := signing.NewSigner(key, settings.Algorithm, chain)
	return key, signer, err
}

func (b *bench) padesAlone(ctx context.Context) ([]figure, error) {
	_, rsaSigner, err := b.profileSigner(ctx, "default")
	if err != nil {
		return nil, err
	}
	ecKey, ecSigner, err := b.profileSigner(ctx, "es256")
	if err != nil {
		return nil, err
	}
	bare, err := b.bareSigner(ctx, b.config.Tokens["dev"].Module, defaultSessions)
	if err != nil {
		return nil, err
	}
	document, check := usualPDFs.document(0), func(pdf []byte) error { return b.checkPDF(ctx, pdf) }
	rates, err := b.interleave(9,
		b.loop(1, check, signWith(ctx, pades.Sign, rsaSigner, document)),
		b.loop(1, nil, func(io.Writer) error { return bare([32]byte{}) }),
		b.loop(1, check, signWith(ctx, pades.Sign, ecSigner, document)),
		b.loop(1, check, func(dst io.Writer) error {
			reader, err := pdf.NewReader(bytes.NewReader(document), int64(len(document)))
			if err != nil {
				return err
			}
			return pdfsign.Sign(bytes.NewReader(document), dst, reader, int64(len(document)), pdfsign.SignData{
				Signature: pdfsign.SignDataSignature{CertType: pdfsign.ApprovalSignature}, Signer: ecKey, DigestAlgorithm: crypto.SHA256,
				Certificate: ecSigner.Certificate(), CertificateChains: [][]*x509.Certificate{ecSigner.Chain()},
			})
		}))
	if err != nil {
		return nil, err
	}
	return []figure{
		{Work: "PAdES alone, 100 KB, RSA-2048, one core", Unit: perSecond, Ours: rates[0], Beside: "bare C_Sign", Theirs: rates[1], AtLeast: 0.85},
		{Work: "PAdES alone, 100 KB, P-256, one core", Unit: perSecond, Ours: rates[2], Beside: "pdfsign, the same token", Theirs: rates[3], AtLeast: 2},
	}, nil
}

func (b *bench) xadesAlone(ctx context.Context) (figures []figure, err error) {
	id, root := testpki.Root("Root").Issue("Signer", signing.ES256), filepath.Join(b.dir, "xades-root.pem")
	if err := os.WriteFile(root, testpki.PEM(id.Chain[1]), 0o600); err != nil {
		return nil, err
	}
	byXmlsec1 := func(xml []byte) error {
		return b.validate(ctx, xml, "OK", "xmlsec1", "--verify", "--trusted-pem", root, "--id-attr:Id", "SignedProperties", "--id-attr:Id", "KeyInfo")
	}
	for _, size := range []struct {
		name          string
		lines, rounds int
		check         func([]byte) error // xmlsec1 would spend longer on a large one than the signers
	}{{"10 KB", 32, 3, byXmlsec1}, {"50 MB", b.size(161_000), 2, nil}} {
		var document bytes.Buffer
		if err := writeUBL(&document, size.lines); err != nil {
			return nil, err
		}
		rates, err := b.interleave(size.rounds,
			b.loop(1, size.check, signWith(ctx, xades.Sign, id.Signer(), document.Bytes())),
			b.peer(ctx, "signxml", 1, id, document.Bytes(), size.check),
			b.peer(ctx, "xmlsec", 1, id, document.Bytes(), size.check))
		if err != nil {
			return nil, err
		}
		for i, peer := range []string{"signxml", "python-xmlsec"} {
			work := fmt.Sprintf("XAdES alone, %s, P-256, one core", size.name)
			figures = append(figures, figure{Work: work, Unit: perSecond, Ours: rates[0], Beside: peer, Theirs: rates[1+i], AtLeast: 1})
		}
	}
	return figures, nil
}

func (b *bench) verifyAlone(ctx context.Context) ([]figure, error) {
	id := testpki.Root("Root").Issue("Signer", signing.PS256)
	var signed bytes.Buffer
	if err := signWith(ctx, pades.Sign, id.Signer(), usualPDFs.document(0))(&signed); err != nil {
		return nil, err
	}
	rates, err := b.interleave(3, b.loop(1, nil, verifyPinned(ctx, id.Cert, signed.Bytes())), b.peer(ctx, "pyhanko-verify", 1, id, signed.Bytes(), nil))
	if err != nil {
		return nil, err
	}
	return []figure{{Work: "Verify PAdES B-B, 100 KB, one core", Unit: perSecond, Ours: rates[0], Beside: "pyHanko", Theirs: rates[1], AtLeast: 20}}, nil
}
