package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/miekg/pkcs11"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/store"
)

// openToken opens the stack's token through a module, and logs in for the rest of the run.
func (b *bench) openToken(ctx context.Context, module string) (*hsm.Token, error) {
	settings := b.config.Tokens["dev"]
	token, err := hsm.Open(hsm.Config{Module: module, URI: settings.URI, PIN: settings.PIN.Read, Idle: time.Hour})
	if err != nil {
		return nil, err
	}
	b.stops = append(b.stops, token.Close)
	_, err = token.Key(ctx, "pkcs11:object=default")
	return token, err
}

// bareSigner returns PS256 with the default profile's key as C_SignInit and C_Sign alone, on so
// many sessions.
func (b *bench) bareSigner(ctx context.Context, module string, count int) (func(digest [32]byte) error, error) {
	if _, err := b.openToken(ctx, module); err != nil {
		return nil, err
	}
	api := pkcs11.New(module)
	slots, err := api.GetSlotList(true)
	if err != nil {
		return nil, err
	}
	sessions := make(chan pkcs11.SessionHandle, count)
	var session pkcs11.SessionHandle
	for range count {
		session, err = api.OpenSession(slots[0], pkcs11.CKF_SERIAL_SESSION)
		if err != nil {
			return nil, err
		}
		sessions <- session
	}
	wanted := []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY), pkcs11.NewAttribute(pkcs11.CKA_LABEL, "default")}
	if err := api.FindObjectsInit(session, wanted); err != nil {
		return nil, err
	}
	keys, _, err := api.FindObjects(session, 1)
	if err := errors.Join(err, api.FindObjectsFinal(session)); err != nil {
		return nil, err
	} else if len(keys) == 0 {
		return nil, errors.New("the first slot lacks the default profile's key")
	}
	pss := []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_RSA_PKCS_PSS, pkcs11.NewPSSParams(pkcs11.CKM_SHA256, pkcs11.CKG_MGF1_SHA256, sha256.Size))}
	return func(digest [32]byte) error {
		session := <-sessions
		defer func() { sessions <- session }()
		if err := api.SignInit(session, pss, keys[0]); err != nil {
			return err
		}
		_, err := api.Sign(session, digest[:])
		return err
	}, nil
}

func bareS3() (*minio.Core, error) {
	return minio.NewCore(strings.TrimPrefix(os.Getenv("AWS_ENDPOINT_URL"), "http://"), &minio.Options{
		Creds: credentials.NewEnvAWS(), Region: os.Getenv("AWS_REGION"), Transport: &http.Transport{MaxIdleConnsPerHost: 512},
	})
}

// bareLoop is a trial of the least that signing from S3 to S3 can be: GET, SHA-256, C_Sign and PUT.
// It is given the keys, and has no queue, PDF, checksum, condition, metadata or log.
func (b *bench) bareLoop(ctx context.Context, c corpus, count int, module string, sessions int) (trial, error) {
	sign, err := b.bareSigner(ctx, module, sessions)
	if err != nil {
		return nil, err
	}
	s3, err := bareS3()
	buffers := sync.Pool{New: func() any { return new(bytes.Buffer) }}
	return func() (float64, error) {
		to, began := b.freshPrefix(), time.Now()
		err := inParallel(ctx, 24+2*sessions, count, func(n int) error {
			from, data := c.object(n), buffers.Get().(*bytes.Buffer)
			defer buffers.Put(data)
			body, _, _, err := s3.GetObject(ctx, from.Bucket, from.Key, minio.GetObjectOptions{})
			if err != nil {
				return err
			}
			defer body.Close()
			data.Reset()
			if _, err := data.ReadFrom(body); err != nil {
				return err
			}
			if err := sign(sha256.Sum256(data.Bytes())); err != nil {
				return err
			}
			_, err = s3.PutObject(ctx, to.Bucket, to.Key+from.Key, bytes.NewReader(data.Bytes()), int64(data.Len()), "", "", minio.PutObjectOptions{DisableContentSha256: true})
			return err
		})
		return float64(count) / time.Since(began).Seconds(), err
	}, err
}

// streamThrough copies an object unchanged and hashes it, with two 8 MiB parts on their way
// while a third fills.
func streamThrough(ctx context.Context, s3 *minio.Core, from, to store.Ref) error {
	const partSize = 8 << 20
	body, info, _, err := s3.GetObject(ctx, from.Bucket, from.Key, minio.GetObjectOptions{})
	if err != nil {
		return err
	}
	defer body.Close()
	id, err := s3.NewMultipartUpload(ctx, to.Bucket, to.Key, minio.PutObjectOptions{})
	if err != nil {
		return err
	}
	buffers := make(chan []byte, 3)
	for range cap(buffers) {
		buffers <- make([]byte, partSize)
	}
	var sending errgroup.Group
	source, parts := io.TeeReader(body, sha256.New()), make([]minio.CompletePart, (info.Size+partSize-1)/partSize)
	for i := range parts {
		data := (<-buffers)[:min(partSize, info.Size-int64(i)*partSize)]
		if _, err := io.ReadFull(source, data); err != nil {
			return fmt.Errorf("%s: %w", from, err)
		}
		sending.Go(func() error {
			defer func() { buffers <- data }()
			sent, err := s3.PutObjectPart(ctx, to.Bucket, to.Key, id, i+1, bytes.NewReader(data), int64(len(data)), minio.PutObjectPartOptions{DisableContentSha256: true})
			parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: sent.ETag}
			return err
		})
	}
	if err := sending.Wait(); err != nil {
		return err
	}
	_, err = s3.CompleteMultipartUpload(ctx, to.Bucket, to.Key, id, parts, minio.PutObjectOptions{})
	return err
}
