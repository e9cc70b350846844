package worker

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math"
	"path"
	"strconv"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// storedState is the fleet's trust.State. It is in the store and not in Redis, whose loss must
// not reopen the way to an old revocation list or pack.
type storedState struct {
	store  store.Store
	folder store.Ref
}

// trustState has the highest versions of packs and revocation lists that a trust file has accepted.
func (w *Worker) trustState(name string) storedState {
	return storedState{w.store, w.logFolder.Join("trust/" + name + "/")}
}

// scheduleState has the time of each schedule's last tick and last success, in Unix seconds.
func (w *Worker) scheduleState() storedState {
	return storedState{w.store, w.logFolder.Join("schedules/")}
}

// Advance records a version as an object, named so that the highest is listed first.
func (s storedState) Advance(ctx context.Context, key string, version int64) (int64, error) {
	folder := s.folder.Join(fmt.Sprintf("%x/", sha256.Sum256([]byte(key))))
	if highest, err := s.highest(ctx, folder); err != nil || highest >= version {
		return highest, err
	}
	err := s.store.Put(ctx, folder.Join(fmt.Sprintf("%019d", math.MaxInt64-version)), []byte(key), store.CreateOptions{})
	if err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return 0, err
	}
	return s.highest(ctx, folder)
}

func (s storedState) highest(ctx context.Context, folder store.Ref) (int64, error) {
	for object, err := range s.store.ListBy(ctx, folder, "", 1) {
		if err != nil {
			return 0, err
		}
		inverse, err := strconv.ParseInt(path.Base(object.Ref.Key), 10, 64)
		if err != nil { // a later format must use names that are listed before the digits
			return 0, fault.New(fault.NewerFormat, "%s is no marker that this release writes", object.Ref).
				WithHint("upgrade the workers, or remove the object if it is not Signmill's")
		}
		return math.MaxInt64 - inverse, nil
	}
	return -1, nil
}
