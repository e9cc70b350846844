package auditlog_test

import (
	"os"
	"testing"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestFrozenChainIsFoundAndNotKeptTwice(t *testing.T) {
	const name = "certificates/log/cda21455869a89acdfb67708ab58746e.pem"
	ctx, s, log := t.Context(), testrig.S3(t).Store, store.Ref{Bucket: "audit"}
	must.Do(s.Put(ctx, log.Join(name), must.Get(os.ReadFile("testdata/v1/"+name)), store.CreateOptions{}))
	must.Do(s.Put(ctx, log.Join("certificates/log/notes.txt"), []byte("no certificate"), store.CreateOptions{}))
	chains := must.Get(auditlog.KeptChains(ctx, s, log, auditlog.LogKey))
	if len(chains) != 1 {
		t.Fatalf("got %d chains", len(chains))
	}
	must.Do(auditlog.KeepChain(ctx, s, log, auditlog.LogKey, chains[0]))
	if again := must.Get(auditlog.KeptChains(ctx, s, log, auditlog.LogKey)); len(again) != 1 {
		t.Errorf("got %d chains", len(again))
	}
}
