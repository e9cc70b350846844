//go:build cgo

package ca

import (
	"context"
	"crypto"

	"github.com/signmill/signmill/hsm"
)

func (k *TokenKey) open(ctx context.Context) (key crypto.Signer, release func(), err error) {
	pin := k.PIN
	pin.Label = "PIN of the CA's token"
	token, err := hsm.Open(hsm.Config{Module: k.Module, SHA256: k.ModuleSHA256, URI: k.URI, PIN: pin.Read, Sessions: 1})
	if err != nil {
		return nil, nil, err
	}
	release = func() { token.Close() }
	key, err = token.Key(ctx, k.URI)
	if err != nil {
		release()
		return nil, nil, err
	}
	return key, release, nil
}
