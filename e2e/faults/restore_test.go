package faults

import (
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// backUp copies a prefix, and returns a function that puts the copy in its place. As with any
// tool that copies, the objects keep their metadata and get new dates.
func (r *rig) backUp(prefix string) (restore func()) {
	var copies []func()
	for _, ref := range r.list(prefix) {
		object, err := r.store.Stat(r.ctx, ref)
		r.ok(err)
		data, err := r.store.Get(r.ctx, ref)
		r.ok(err)
		copies = append(copies, func() { r.ok(r.store.Put(r.ctx, ref, data, store.CreateOptions{Metadata: object.Metadata})) })
	}
	return func() {
		for _, ref := range r.list(prefix) {
			r.ok(r.store.Delete(r.ctx, ref))
		}
		for _, putBack := range copies {
			putBack()
		}
	}
}

// restore follows "Backup and restore" in docs/reliability.md.
func restore(r *rig) {
	r.config.Redis.Retention, r.direct.Redis.Retention = time.Minute, time.Minute
	r.useAuthorities(testtsa.New(r))
	stolen := r.addKey("stolen", signing.ES256, "--type", "p-256")
	profile := r.config.Profiles["stolen"]
	delete(r.config.Profiles, "stolen") // until the end, since worker check would report it
	verifyLog := func(flag, checkpoint string) error {
		pin := r.write("log.pem", string(testpki.PEM(r.log.Cert)))
		return r.report(testrig.Program(r, "verify"), "log", "--strict", "--pin", pin, flag, r.path(checkpoint))
	}
	q, err := queue.Open(r.ctx, r.direct.Redis)
	r.ok(err)
	defer q.Close()
	work := func(checkpoint string, jobs ...tasks.Job) {
		r.start()
		r.run(jobs...)
		// Jobs that find their entries in the log can end before a new Redis is told of its length.
		r.await("Redis to know the log", func() bool {
			cursor, _ := q.Cursor(r.ctx)
			head, err := r.auditLog().Head(r.ctx)
			return err == nil && cursor == head.Entries
		})
		r.stopAll()
		r.ok(verifyLog("--save", checkpoint))
	}
	early, late := append(r.mixed(5), r.onFolder(tasks.Archive)), append(r.mixed(5), r.onFolder(tasks.Archive))
	r.ok(r.report(r.worker, "keys", "revoke", signing.KeyID(stolen)))
	work("early", early...)
	work("early", r.mixed(1)...) // a later segment, from which a new Redis is told of the log
	olderLog := r.backUp("log/")
	r.last(r.config.Redis.Retention)
	work("late", late...)

	// Everything is lost, and restored. The checker requires each job's entry to be its first. The
	// archive has a turn of its own, since one job's search of the old log serves all others.
	writes := r.lay(&trap{on: "^PUT .*/out/", times: always, reply: proceed})
	for _, jobs := range [][]tasks.Job{early[:5], early[5:]} {
		r.backUp("log/")()
		r.backUp("out/")()
		r.ok(r.rdb.FlushAll(r.ctx).Err())
		r.ok(verifyLog("--checkpoint", "late"))
		r.ok(r.report(r.worker, "check"))
		work("late", jobs...)
	}

	olderLog()
	if r.report(r.worker, "run") == nil || len(r.logged("would fork the log")) == 0 {
		r.Error("a worker went on from an older log")
	}
	r.ok(r.rdb.FlushAll(r.ctx).Err())
	for _, job := range late {
		r.expect(job.ID(), "")
	}
	refused := r.job("a.json", "revoked")
	refused.Profile, r.config.Profiles["stolen"] = "stolen", profile
	r.expect(refused.ID(), fault.KeyRevoked)
	work("now", append(late, refused)...)
	r.ok(verifyLog("--checkpoint", "early"))
	if verifyLog("--checkpoint", "late") == nil {
		r.Error("a checkpoint of the lost part shows no fork")
	}
	if writes.sprung.Load() > 0 {
		r.Errorf("%d outputs were made again", writes.sprung.Load())
	}
}
