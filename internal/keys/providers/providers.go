// Package providers lists the kinds of token and key service. Pass [Open] to [keys.Open].
package providers

import (
	"context"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/awskms"
	"github.com/signmill/signmill/internal/keys/azurekms"
	"github.com/signmill/signmill/internal/keys/csc"
	"github.com/signmill/signmill/internal/keys/gcpkms"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/pkcs11"
	"github.com/signmill/signmill/internal/keys/vault"
	"github.com/signmill/signmill/internal/queue"
)

var openers = map[string]keys.Opener{
	keyuri.PKCS11: pkcs11.Open,
	keyuri.AWS:    awskms.Open,
	keyuri.Azure:  azurekms.Open,
	keyuri.Google: gcpkms.Open,
	keyuri.Vault:  vault.Open,
	keyuri.CSC:    csc.Open,
}

// Open is the [keys.Opener] for every provider that a valid config can name.
func Open(ctx context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	return openers[settings.Kind()](ctx, name, settings, q)
}
