// Package faults breaks real workers, Redis, S3 and tokens, and checks that no job is lost or
// done twice. docs/reliability.md states the promise.
//
// Start with the table in TestFaults. Each scenario gets a rig of its own, whose proxies spring
// traps at chosen requests, so the product needs no hooks. The checker runs after every one.
package faults

import (
	"flag"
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
)

const (
	atOnce   = 10              // scenarios, which mostly wait
	patience = 4 * time.Minute // after which one fails, with its processes' logs
)

func TestFaults(t *testing.T) {
	const short, long = true, false
	scenarios := []struct {
		name  string
		short bool
		run   func(*rig)
	}{
		{"poison", long, poison},
		{"old log", long, oldLog},
		{"restore", long, restore},
		{"authorities", long, authorities},
		{"gone authority", long, goneAuthority},
		{"kill at each step of a job", short, killAtJobSteps},
		{"kill at each step of the sequencer", short, killAtSequencerSteps},
		{"kill in other operations", long, killInOtherOperations},
		{"slow job", long, slowJob},
		{"frozen worker", long, frozenWorker},
		{"random faults", short, randomFaults},
		{"sentinel", long, sentinel},
		{"cluster", long, cluster},
		{"redis away", long, redisAway},
		{"redis full", long, redisFull},
		{"redis lost", short, redisLost},
		{"redis warnings", long, redisWarnings},
		{"frozen sequencer", long, frozenSequencer},
		{"sigterm", long, sigterm},
		{"enqueue killed", long, enqueueKilled},
		{"short batch", long, shortBatch},
		{"schedules", long, schedules},
		{"each write fails", short, eachWriteFails},
		{"other writes fail", long, otherWritesFail},
		{"store away", long, storeAway},
		{"source replaced", long, sourceReplaced},
		{"overwrite", long, overwrite},
		{"create-only ignored", long, createOnlyIgnored},
		{"token faults", long, tokenFaults},
		{"changed pin", short, changedPIN},
		{"failover", long, failover},
		{"hung token", long, hungToken},
		{"google", long, google},
		{"aws", long, aws},
		{"azure", long, azure},
		{"yubikey", long, yubiKey},
		{"luna", long, luna},
		{"softhsm", long, softHSM},
		{"token that hashes", long, hashingToken},
		{"secrets", long, secrets},
		{"key service secrets", long, serviceSecrets},
		{"key service failover", short, serviceFailover},
		{"key service with another key", long, serviceWithAnotherKey},
		{"key service throttles", long, throttledService},
		{"csc batches", long, cscBatches},
		{"checker", short, plantedFaults},
	}
	lab := newLab(t)
	// t.Parallel would run only as many as there are cores.
	var running sync.WaitGroup
	places := make(chan struct{}, atOnce)
	for _, s := range scenarios {
		if s.short || *all {
			places <- struct{}{}
			running.Go(func() {
				defer func() { <-places }()
				t.Run(s.name, func(t *testing.T) {
					r := lab.rig(t, patience)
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
