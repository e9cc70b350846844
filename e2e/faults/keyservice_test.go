package faults

import (
	"net/http"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// addService puts a key service into the config, with the lab's seal in it and a profile of the
// same name. It returns that profile's key.
func (r *rig) addService(name string, service testkms.Fake) *config.Key {
	r.Cleanup(service.Control().Close)
	r.env = append(r.env, service.Env()...)
	r.config.Tokens[name] = service.Token()
	key := &config.Key{Token: name, URI: service.Add("seal", r.seal), Certificate: "seal.pem"}
	r.config.Profiles[name] = &config.Profile{Algorithm: signing.ES256, Keys: []*config.Key{key}}
	return key
}

func (r *rig) jobsFor(profile string, n int) (jobs []tasks.Job) {
	for range n {
		job := r.job("a.json", profile)
		job.Profile = profile
		jobs = append(jobs, job)
	}
	return jobs
}

// serviceFailover has the log's key and a profile's in one cloud, with a failover in another. It
// then rotates the key there, and revokes it.
func serviceFailover(r *rig) {
	first, second := testkms.NewAzure(r.dir), testkms.NewGoogle(r.dir)
	key, spare := r.addService("cloud", first), r.addService("spare", second)
	key.Failover, key.FailoverURI = spare.Token, spare.URI
	r.config.Audit.Key = &config.Key{Token: "cloud", URI: first.Add("log", r.log), Certificate: r.write("log.pem", string(testpki.PEM(r.log.Chain...)))}
	r.start()
	r.run(r.jobsFor("cloud", 3)...)
	if second.Calls("sign") > 0 {
		r.Error("the failover signed while the first service was well")
	}

	first.FailWith(http.StatusServiceUnavailable)
	r.run(r.jobsFor("cloud", 3)...)
	if n := second.Calls("sign"); n != 3 {
		r.Errorf("the failover made %d signatures", n)
	}

	// The newest version has no certificate, so only the pinned one can make a job succeed.
	first.Add("seal", r.pki.Issue("Next", signing.ES256))
	second.FailWith(http.StatusServiceUnavailable)
	first.FailWith(0)
	r.run(r.jobsFor("cloud", 3)...)

	r.ok(r.report(r.worker, "keys", "revoke", signing.KeyID(r.seal.Cert)))
	refused := r.jobsFor("cloud", 1)[0]
	r.expect(refused.ID(), fault.KeyRevoked)
	r.run(refused)
}

// serviceWithAnotherKey has a credential sign with a key that its certificate is not for.
func serviceWithAnotherKey(r *rig) {
	service := testkms.NewCSC(r.dir, testkms.CSCOptions{Version: 2, SCAL: 1, Multisign: 10})
	r.addService("csc", service)
	r.start()
	service.Add("seal", r.pki.Issue("Another", signing.ES256))
	job := r.jobsFor("csc", 1)[0]
	r.expect(job.ID(), fault.BadTokenSignature)
	r.run(job)
}

// throttledService has three workers meet a quota that the config does not tell them of.
func throttledService(r *rig) {
	service := testkms.NewGoogle(r.dir)
	r.addService("cloud", service)
	service.SetQuota(14, 14, "")
	r.startThree()
	jobs := r.jobsFor("cloud", 200)
	r.run(jobs...)
	signed, refused := service.Calls("sign"), service.Calls("throttled")
	r.Logf("%d calls signed, and %d were throttled", signed, refused)
	if signed != len(jobs) || refused*10 >= signed+refused {
		r.Error("too many calls were wasted")
	}
	for _, job := range jobs {
		if n := r.count(job, "failures"); n > 0 {
			r.Fatalf("throttling cost %s %d attempts", job.Name, n)
		}
	}

	// For a long pause, the job is requeued.
	service.SetQuota(0, 0, "15")
	job := r.jobsFor("cloud", 1)[0]
	wait := r.submit(job)
	r.awaitWaiting(job, fault.TokenUnavailable, "too many requests")
	service.SetQuota(14, 14, "")
	wait()
}

// cscBatches has a worker of the default size fill the calls of a credential.
func cscBatches(r *rig) {
	const multisign = 60 // more jobs than a worker runs without such a credential
	service := testkms.NewCSC(r.dir, testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: multisign})
	r.addService("csc", service)
	r.config.Worker.Concurrency = 0
	r.start()

	// While one call is held up, the jobs for the next gather.
	release := service.Hold()
	defer release()
	jobs := r.jobsFor("csc", 2*multisign)
	wait := r.submit(jobs...)
	r.await("every job to start", func() bool {
		for _, job := range jobs {
			if r.count(job, "starts") == 0 {
				return false
			}
		}
		return true
	})
	release()
	wait()
	// Two or three calls suffice, and a busy test machine may cause a few more.
	if calls := service.Calls("sign"); calls > 8 || len(service.SignedAt()) != len(jobs) {
		r.Errorf("%d calls made %d signatures", calls, len(service.SignedAt()))
	}
}
