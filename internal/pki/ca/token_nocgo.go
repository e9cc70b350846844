//go:build !cgo

package ca

import (
	"context"
	"crypto"

	"github.com/signmill/signmill/fault"
)

func (k *TokenKey) open(context.Context) (key crypto.Signer, release func(), err error) {
	return nil, nil, fault.New(fault.ModuleUnusable, "this build cannot load %s, since it was made without cgo", k.Module).
		WithHint("build it with CGO_ENABLED=1")
}
