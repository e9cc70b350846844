// Package providers lists the kinds of token and key service. Pass [Open] to [keys.Open].
package providers

import (
	"context"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/pkcs11"
	"github.com/signmill/signmill/internal/queue"
)

// Open is the [keys.Opener] for every kind of provider.
func Open(ctx context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	return pkcs11.Open(ctx, name, settings, q)
}
