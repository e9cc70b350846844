package worker

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
)

// keyEvent is a key's first use, retirement or revocation. Each is logged once: Redis keeps it
// from being sent twice for a while, and an object beside the log does so for good.
type keyEvent struct {
	kind  audit.Kind
	keyID string
}

func (w *Worker) marker(e keyEvent) store.Ref {
	return w.logFolder.Join("keys/" + e.keyID + "." + string(e.kind))
}

func (w *Worker) keyEventKnown(ctx context.Context, kind audit.Kind, keyID string) (bool, error) {
	if _, sent := w.announced.Load(keyEvent{kind, keyID}); sent {
		return true, nil
	}
	_, err := w.store.Stat(ctx, w.marker(keyEvent{kind, keyID}))
	if fault.CodeOf(err) == fault.SourceNotFound {
		return false, nil
	}
	return err == nil, err
}

// announce sends an event to the log unless it is there. watchKeys repeats it until it is logged.
func (w *Worker) announce(ctx context.Context, kind audit.Kind, keyID, profile string) error {
	event := keyEvent{kind, keyID}
	known, err := w.keyEventKnown(ctx, kind, keyID)
	if err != nil {
		return err
	}
	if known {
		w.announced.LoadOrStore(event, (*audit.Entry)(nil))
		return nil
	}
	entry := &audit.Entry{Time: time.Now().UTC(), Kind: kind, Job: string(kind) + ":" + keyID, KeyID: keyID, Profile: profile}
	// A worker may have died after the entry and before the marker.
	if err := w.recall(ctx, *entry); err != nil && fault.CodeOf(err).Class() != fault.Permanent {
		return err
	}
	if _, err := w.send(ctx, entry); err != nil {
		return err
	}
	w.announced.Store(event, entry)
	return nil
}

func (w *Worker) send(ctx context.Context, entry *audit.Entry) (logged bool, err error) {
	line, err := json.Marshal(entry)
	if err != nil {
		return false, err
	}
	return w.queue.Announce(ctx, entry.Job, outcomeOf(*entry), line)
}

// watchKeys logs retirements and revocations, and marks each event once it is in the log.
// It also keeps the keys' certificates beside the log.
func (w *Worker) watchKeys(ctx context.Context) {
	kept := map[string]bool{}
	w.keepCertificates(ctx, kept)
	for tick := 0; clock.Sleep(ctx, time.Second); tick++ {
		if tick%5 == 0 {
			w.keepCertificates(ctx, kept)
			if err := w.logKeyChanges(ctx); err != nil {
				w.log.Debug("cannot look for retired keys now", "error", err)
			}
		}
		w.markKeyEvents(ctx)
	}
}

// keepCertificates stores the chains that are not among those kept. An auditor's download needs them,
// and the API has no PKCS#11 token to read them from.
func (w *Worker) keepCertificates(ctx context.Context, kept map[string]bool) {
	s := w.hold()
	defer s.release()
	for _, key := range s.keys.Keys() {
		certified := key.Certified()
		if certified == nil {
			continue
		}
		owner := certified.ID
		if key == s.keys.Log {
			owner = auditlog.LogKey
		}
		name := owner + string(certified.Chain[0].Raw)
		if kept[name] {
			continue
		}
		if err := auditlog.KeepChain(ctx, w.store, w.logFolder, owner, certified.Chain); err != nil {
			w.log.Debug("cannot keep a certificate beside the log now", "error", err)
			return
		}
		kept[name] = true
	}
}

func (w *Worker) markKeyEvents(ctx context.Context) {
	for event, pending := range w.announced.Range {
		entry := pending.(*audit.Entry)
		if entry == nil { // it has its marker
			continue
		}
		logged, _ := w.send(ctx, entry) // after an error, the next call sends it again
		if !logged {
			continue
		}
		err := w.store.Put(ctx, w.marker(event.(keyEvent)), []byte("logged\n"), store.CreateOptions{})
		if err == nil || fault.CodeOf(err) == fault.DestinationExists {
			w.announced.Store(event, (*audit.Entry)(nil))
		}
	}
}

func (w *Worker) logKeyChanges(ctx context.Context) error {
	s := w.hold()
	defer s.release()
	revoked, err := w.revocations.List(ctx)
	for keyID := range revoked {
		err = errors.Join(err, w.announce(ctx, audit.KeyRevoked, keyID, ""))
	}
	if err != nil {
		return err
	}
	return w.retire(ctx, s, s, revoked)
}

// retireRemoved logs the retirement of keys that a new setup drops.
func (w *Worker) retireRemoved(ctx context.Context, old, next *setup) {
	revoked, err := w.revocations.List(ctx)
	if err == nil {
		err = w.retire(ctx, old, next, revoked)
	}
	if err != nil {
		w.log.Warn("cannot log which keys have retired", "error", err)
	}
}

// retire logs each key of one setup that has been used, and signs for no profile of another.
func (w *Worker) retire(ctx context.Context, of, in *setup, revoked map[string]bool) error {
	inUse := map[string]bool{}
	for profile, keys := range in.keys.Profiles {
		for _, key := range keys {
			if key.Certified() == nil { // it could be any key
				return nil
			}
		}
		if key, err := in.keys.Choose(profile, time.Now(), revoked); err == nil {
			inUse[key.Certified().ID] = true
		}
	}
	for profile, keys := range of.keys.Profiles {
		for _, key := range keys {
			c := key.Certified()
			if c == nil || inUse[c.ID] {
				continue
			}
			used, err := w.keyEventKnown(ctx, audit.KeyFirstUse, c.ID)
			if used {
				err = w.announce(ctx, audit.KeyRetired, c.ID, profile)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
