// Package stores opens the store that a config describes.
package stores

import (
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
)

// Open checks the config's settings for storage and returns the store. It makes no request.
func Open(cfg *config.Config) (store.Store, error) {
	s, err := s3.New(cfg.S3)
	if err != nil {
		return nil, err
	}
	return s, nil
}
