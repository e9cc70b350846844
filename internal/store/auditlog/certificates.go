package auditlog

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/store"
)

// Workers keep the chain of each key beside the log, as certificates/OWNER/DIGEST.pem. The owner is
// the key's id, or [LogKey]. The files outlive the keys, and prove nothing by lying there.

// LogKey is the owner of the chains of the keys that sign checkpoints.
const LogKey = "log"

const maxChainSize = 1 << 20

// KeepChain stores a chain, leaf first, unless its leaf is there.
func KeepChain(ctx context.Context, s store.Store, log store.Ref, owner string, chain []*x509.Certificate) error {
	ref := log.Join(fmt.Sprintf("certificates/%s/%.16x.pem", owner, sha256.Sum256(chain[0].Raw)))
	err := s.Put(ctx, ref, certs.PEM(chain...), store.CreateOptions{ContentType: "application/pem-certificate-chain"})
	if fault.CodeOf(err) == fault.DestinationExists {
		return nil
	}
	return err
}

// KeptChains returns an owner's chains. It skips a file that holds no certificate.
func KeptChains(ctx context.Context, s store.Store, log store.Ref, owner string) (chains [][]*x509.Certificate, err error) {
	for object, err := range s.List(ctx, log.Join("certificates/"+owner+"/"), "") {
		if err != nil {
			return nil, err
		}
		file, err := s.Open(ctx, object.Ref, "")
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(io.LimitReader(formats.Stream(file), maxChainSize))
		_ = file.Close()
		if err != nil {
			return nil, err
		}
		if chain, err := certs.Load(data); err == nil && len(chain) > 0 {
			chains = append(chains, chain)
		}
	}
	return chains, nil
}
