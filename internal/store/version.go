package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// Version returns an object's ETag, or for a prefix a digest of its objects' keys and ETags,
// leaving out the one at its top that has the given name.
func Version(ctx context.Context, s Store, ref Ref, except string) (string, error) {
	if !ref.IsPrefix() {
		object, err := s.Stat(ctx, ref)
		return object.ETag, err
	}
	listing := sha256.New()
	for object, err := range s.List(ctx, ref, "") {
		if err != nil {
			return "", err
		}
		if object.Ref != ref.Join(except) {
			fmt.Fprintf(listing, "%q %s\n", object.Ref.Key, object.ETag)
		}
	}
	return hex.EncodeToString(listing.Sum(nil)), nil
}
