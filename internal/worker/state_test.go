package worker

import (
	"bytes"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func TestFrozenMarkersOpen(t *testing.T) {
	const key = "5f0c1d7e9a3b4c68d2e1f09b7a6c5d4e3f2a1b0c9d8e7f6a5b4c3d2e1f0a9b8c"
	ctx, frozen := t.Context(), os.DirFS("testdata/v1")
	w := &Worker{store: testrig.S3(t).Store, logFolder: store.Ref{Bucket: "audit"}}
	err := fs.WalkDir(frozen, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(frozen, name)
		if err != nil {
			return err
		}
		return w.store.Put(ctx, w.logFolder.Join(name), data, store.CreateOptions{})
	})
	if err != nil {
		t.Fatal(err)
	}

	if revoked, err := NewRevocations(w.store, w.logFolder).List(ctx); !revoked[key] || len(revoked) != 1 {
		t.Errorf("the revoked keys are %v, %v", revoked, err)
	}
	for _, kind := range []audit.Kind{audit.KeyFirstUse, audit.KeyRetired, audit.KeyRevoked} {
		if known, err := w.keyEventKnown(ctx, kind, key); !known {
			t.Errorf("%s would be logged again: %v", kind, err)
		}
	}
	if last, err := w.scheduleState().Advance(ctx, "nightly", -1); last != time.Date(2026, 3, 2, 2, 30, 0, 0, time.UTC).Unix() {
		t.Errorf("the last tick is %d, %v", last, err)
	}

	signer, document := testpki.Signer(signing.ES256), strings.NewReader("{}")
	verifier := trust.Verifier{Policy: trust.Pin(signer.Certificate()), State: w.trustState("default")}
	for version, want := range map[int64]fault.Code{11: fault.RolledBack, 12: ""} {
		var manifest bytes.Buffer
		if _, err := pack.Sign(ctx, &manifest, document, signer, formats.Options{Pack: formats.PackOptions{Series: "prices", Version: version}}); err != nil {
			t.Fatal(err)
		}
		report, err := verifier.Verify(ctx, pack.Parse, bytes.NewReader(manifest.Bytes()), formats.ParseOptions{Payload: document}, trust.Request{})
		if err != nil || report.Code != want {
			t.Errorf("version %d: got %+v, %v", version, report, err)
		}
	}

	later := w.logFolder.Join("schedules/2a3b62b53ddb9f167b63d22202a360811ba78df015021f704d01ee9abad4169c/-v2")
	if err := w.store.Put(ctx, later, nil, store.CreateOptions{}); err != nil {
		t.Fatal(err)
	}
	if _, err := w.scheduleState().Advance(ctx, "nightly", -1); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("a later format gave %v", err)
	}
}
