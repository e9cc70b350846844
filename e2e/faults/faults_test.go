// Package faults breaks real workers, Redis, S3 and tokens, and checks that no job is lost or
// done twice. docs/reliability.md states the promise.
//
// Start with the table in TestFaults. Each scenario gets a rig of its own, whose proxies spring
// traps at chosen requests, so the product needs no hooks. The checker runs after every one.
//
// No proxy stands before a folder, so there the faults come at Redis's commands and inside the
// token. The steps of a single write to a folder are interrupted in the tests of package dir.
package faults

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

var (
	all        = flag.Bool("all", false, "run every scenario, and not the short set")
	seed       = flag.Uint64("seed", 1, "the seed of the random faults")
	workerPath = flag.String("worker", "", "a worker program to use, such as one built with -race")
	soakJobs   = flag.Int("soak", 0, "run the soak test with so many jobs")
	soakStore  = flag.String("store", string(inS3), "the soak test's store: s3 or folders")
)

const (
	atOnce   = 14              // scenarios, which mostly wait
	patience = 4 * time.Minute // after which one fails, with its processes' logs
)

func TestFaults(t *testing.T) {
	const short, long = true, false
	onS3, both := []storeKind{inS3}, []storeKind{inS3, inFolders}
	scenarios := []struct {
		name   string
		short  bool
		stores []storeKind
		run    func(*rig)
	}{
		// Those that wait longest come first.
		{"poison", long, onS3, poison},
		{"old log", long, both, oldLog},
		{"restore", long, both, restore},
		{"authorities", long, onS3, authorities},
		{"gone authority", long, onS3, goneAuthority},
		{"secrets", long, onS3, secrets},
		{"token faults", long, onS3, tokenFaults},
		{"store away", long, onS3, storeAway},
		{"redis away", long, onS3, redisAway},
		{"cluster", long, onS3, cluster},
		{"redis full", long, onS3, redisFull},
		{"kill at each step of a job", short, both, killAtJobSteps},
		{"kill at each step of the sequencer", short, both, killAtSequencerSteps},
		{"kill in other operations", long, onS3, killInOtherOperations},
		{"slow job", long, onS3, slowJob},
		{"frozen worker", long, onS3, frozenWorker},
		{"random faults", short, both, randomFaults},
		{"sentinel", long, onS3, sentinel},
		{"redis lost", short, both, redisLost},
		{"redis warnings", long, onS3, redisWarnings},
		{"frozen sequencer", long, both, frozenSequencer},
		{"sigterm", long, onS3, sigterm},
		{"enqueue killed", long, both, enqueueKilled},
		{"short batch", long, onS3, shortBatch},
		{"schedules", long, both, schedules},
		{"each write fails", short, onS3, eachWriteFails},
		{"other writes fail", long, onS3, otherWritesFail},
		{"source replaced", long, onS3, sourceReplaced},
		{"overwrite", long, onS3, overwrite},
		{"frozen while signing", long, both, frozenWhileSigning},
		{"frozen while signing a replacement", long, both, frozenWhileReplacing},
		{"ceph", long, onS3, ceph},
		{"odd object", long, onS3, oddObject},
		{"create-only ignored", long, onS3, createOnlyIgnored},
		{"changed pin", short, onS3, changedPIN},
		{"failover", long, both, failover},
		{"hung token", long, onS3, hungToken},
		{"google", long, onS3, google},
		{"aws", long, onS3, aws},
		{"azure", long, onS3, azure},
		{"yubikey", long, onS3, yubiKey},
		{"luna", long, onS3, luna},
		{"softhsm", long, onS3, softHSM},
		{"token that hashes", long, onS3, hashingToken},
		{"key service secrets", long, onS3, serviceSecrets},
		{"key service failover", short, onS3, serviceFailover},
		{"key service with another key", long, onS3, serviceWithAnotherKey},
		{"key service throttles", long, onS3, throttledService},
		{"csc batches", long, onS3, cscBatches},
		{"checker", short, both, plantedFaults},
	}
	lab := newLab(t)
	// t.Parallel would run only as many as there are cores.
	var running sync.WaitGroup
	places := make(chan struct{}, atOnce)
	for _, s := range scenarios {
		for _, kind := range s.stores {
			if !*all && (!s.short || kind != inS3) {
				continue
			}
			places <- struct{}{}
			running.Go(func() {
				defer func() { <-places }()
				t.Run(fmt.Sprint(s.name, " in ", kind), func(t *testing.T) {
					r := lab.rig(t, kind, patience)
					s.run(r)
					r.verify()
				})
			})
		}
	}
	running.Wait()
}

// lab is what all rigs share: programs, an S3 server, a PKI, and two tokens to copy.
type lab struct {
	worker, enqueue string
	s3              *testrig.S3Server
	pki             *testtsa.Rig
	seal, log       *testpki.Identity
	main, spare     string // the tokens' URIs; both hold the seal
	tokens          string // their folder
}

func newLab(t *testing.T) *lab {
	l := &lab{worker: *workerPath, enqueue: testrig.Program(t, "enqueue"), s3: testrig.S3(t), pki: testtsa.New(t)}
	if l.worker == "" {
		l.worker = testrig.Program(t, "worker")
	}
	for _, variable := range l.s3.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	l.seal, l.log = l.pki.Issue("Seal", signing.ES256), l.pki.Issue("Log", signing.ES256)
	main, spare := testtoken.New(t), testtoken.New(t)
	main.Import("seal", l.seal)
	main.Import("log", l.log)
	spare.Import("seal", l.seal)
	l.main, l.spare, l.tokens = main.URI, spare.URI, filepath.Dir(os.Getenv("SOFTHSM2_CONF"))
	return l
}
