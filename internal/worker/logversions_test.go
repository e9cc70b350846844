package worker

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestALockedLogIsHiddenByDeleteMarkers(t *testing.T) {
	r, server, ctx := startRig(t), testrig.S3(t), t.Context()
	r.succeed(r.job("a.json", formats.JWS, []byte("{}")))
	must.Succeed(t, server.Store.MakeLockedBucket(ctx, "locked"))
	cfg := r.load(formats.BB)
	cfg.S3 = server.Config
	cfg.Audit = config.Audit{Location: "s3://locked/", ObjectLock: versionsEvery}
	w := &Worker{store: must.Get(stores.Open(cfg)), logFolder: must.Get(cfg.LogFolder()), log: slog.New(slog.DiscardHandler)}

	const first = "segments/000000000000000.jsonl"
	must.Succeed(t, w.store.Put(ctx, w.logFolder.Join(first), must.Get(r.store.Get(ctx, r.logFolder.Join(first))), store.CreateOptions{}))
	revocations := NewRevocations(w.store, w.logFolder)
	must.Succeed(t, revocations.Revoke(ctx, r.queue, "stolen", ""))
	marker := must.Get(server.Client(t).StatObject(ctx, "locked", "revoked/stolen", minio.StatObjectOptions{}))
	if mode := marker.Metadata.Get("X-Amz-Object-Lock-Mode"); mode != "COMPLIANCE" {
		t.Errorf("the revocation's lock is %q", mode)
	}

	must.Succeed(t, server.Store.Delete(ctx, w.logFolder.Join("revoked/stolen")))
	if !must.Get(revocations.List(ctx))["stolen"] {
		t.Error("the key could sign again")
	}
	if failures, _ := r.check(cfg); !strings.Contains(failures, "revoked/stolen is hidden by a delete marker") {
		t.Errorf("the check gave %q", failures)
	}
	must.Succeed(t, w.checkLogEnd(ctx))
	must.Succeed(t, server.Store.Delete(ctx, w.logFolder.Join(first)))
	must.Code(t, w.checkLogEnd(ctx), fault.LogDamaged)

	// A policy from before versions were looked at must go on working.
	cfg.S3 = server.Imitate(t, func(r *http.Request) int {
		if r.URL.Query().Has("versions") || r.URL.Query().Has("versioning") {
			return http.StatusForbidden
		}
		return 0
	})
	if failures, warnings := r.check(cfg); strings.Contains(failures, "versions") || !strings.Contains(warnings, "earlier versions cannot be read") {
		t.Errorf("the check gave %q and %q", failures, warnings)
	}
	must.Get(NewRevocations(must.Get(stores.Open(cfg)), w.logFolder).List(ctx))
}

func TestCheckWritesToStagingAndEachDestination(t *testing.T) {
	r, server := startRig(t), testrig.S3(t)
	cfg := r.loadWith(`
staging: s3://documents/staging/
tenants: {acme: {profiles: [default], destinations: ["s3://documents/acme/", "s3://documents/open/"]}}
schedules: {nightly: {cron: '@daily', operation: sign, source: "s3://documents/in/", to: "s3://documents/nightly/{date}/"}}`, "")
	cfg.S3 = server.Imitate(t, func(r *http.Request) int {
		if r.Method == http.MethodPut && !strings.HasPrefix(r.URL.Path, "/documents/open/") {
			return http.StatusForbidden
		}
		return 0
	})
	failures, _ := r.check(cfg)
	for prefix, refused := range map[string]bool{"staging": true, "acme": true, "nightly": true, "open": false, "in": false} {
		if strings.Contains(failures, fmt.Sprintf("s3://documents/%s/", prefix)) != refused {
			t.Errorf("%s/: the check gave %q", prefix, failures)
		}
	}
}
