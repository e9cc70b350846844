package batch

import (
	"context"
	"iter"
	"strings"
	"time"

	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api/search"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

// Manager shows and steers work that has been submitted. A tenant may be [queue.AllTenants].
type Manager interface {
	// Show prints a job's or a batch's results as they stand, or with wait once they have ended.
	Show(ctx context.Context, id string, wait bool) error

	// Retry queues a job again, or a batch's failed and cancelled jobs, and returns how many.
	Retry(ctx context.Context, id string) (int, error)

	Cancel(ctx context.Context, id string) (tasks.Result, error)
	CancelBatch(ctx context.Context, id string) (open int, err error)

	Find(ctx context.Context, query client.Query) iter.Seq2[tasks.Result, error]
	Batches(ctx context.Context, tenant string) iter.Seq2[client.BatchStatus, error]

	Pause(ctx context.Context, tenant string) error
	Resume(ctx context.Context, tenant string) error
	Pauses(ctx context.Context) ([]client.Paused, error)
}

// Manager returns the one for the run's connection. Without the API, it acts in the user's name.
func (r *Run) Manager(user string) Manager {
	if r.API != nil {
		return apiManager{r.API, r.Printer}
	}
	return directManager{r, (*backend.Conn)(r.Client).Queue(), user}
}

func isBatch(id string) bool { return strings.HasPrefix(id, queue.BatchPrefix) }

// directManager works on Redis and the log themselves.
type directManager struct {
	run   *Run
	queue *queue.Queue
	user  string
}

func (m directManager) finder() (*search.Finder, error) {
	log, err := m.run.Log()
	return search.New((*backend.Conn)(m.run.Client), log), err
}

func (m directManager) Show(ctx context.Context, id string, wait bool) error {
	if isBatch(id) {
		return m.showBatch(ctx, id, wait)
	}
	result, err := m.run.Client.Get(ctx, id)
	if fault.CodeOf(err) == fault.NotFound {
		result, err = m.fromLog(ctx, id, err)
	}
	if err == nil && wait && !result.State.Ended() {
		result, err = m.run.Client.Wait(ctx, id)
	}
	if err != nil {
		return err
	}
	return m.run.Printer.Print(result, false)
}

// fromLog looks for a job that Redis has forgotten. A producer need not be able to read the log.
func (m directManager) fromLog(ctx context.Context, id string, forgotten error) (tasks.Result, error) {
	finder, err := m.finder()
	if err != nil {
		return tasks.Result{}, forgotten
	}
	result, err := finder.Get(ctx, id)
	if fault.CodeOf(err) == fault.AccessDenied {
		err = forgotten
	}
	return result, err
}

func (m directManager) showBatch(ctx context.Context, id string, wait bool) error {
	batch := m.run.Client.Batch(id)
	status, err := batch.Status(ctx)
	if err != nil {
		return err
	}
	if wait {
		m.run.Printer.Progress.Expect(int(status.Total))
		return m.run.Follow(ctx, batch)
	}
	for query := (tasks.Query{Batch: id, Limit: chunkSize}); ; {
		page, next, err := m.run.Client.List(ctx, query)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, result := range page {
			if err := m.run.Printer.Print(result, false); err != nil {
				return err
			}
		}
		query.After = next
	}
}

func (m directManager) Retry(ctx context.Context, id string) (int, error) {
	if isBatch(id) {
		return m.run.Client.Batch(id).Retry(ctx)
	}
	return 1, m.run.Client.Retry(ctx, id)
}

func (m directManager) Cancel(ctx context.Context, id string) (tasks.Result, error) {
	if err := m.run.Client.Cancel(ctx, id); err != nil {
		return tasks.Result{}, err
	}
	return m.run.Client.Get(ctx, id)
}

func (m directManager) CancelBatch(ctx context.Context, id string) (int, error) {
	return m.run.Client.Batch(id).Cancel(ctx)
}

func (m directManager) scope(tenant string) search.Scope {
	if tenant == queue.AllTenants {
		return search.Scope{Tenants: m.run.Config.TenantNames(), All: true}
	}
	return search.Scope{Tenants: []string{tenant}}
}

func (m directManager) Find(ctx context.Context, q client.Query) iter.Seq2[tasks.Result, error] {
	query := search.Query{Scope: m.scope(q.Tenant), Reference: q.Reference, Name: q.Name, Batch: q.Batch, Since: q.Since, Until: q.Until, Limit: 100}
	for state := range strings.FieldsFuncSeq(q.State, func(r rune) bool { return r == ',' }) {
		query.States = append(query.States, tasks.State(state))
	}
	return func(yield func(tasks.Result, error) bool) {
		finder, err := m.finder()
		if err != nil && query.IsSearch() { // any other query reads no log
			yield(tasks.Result{}, err)
			return
		}
		for more := true; more; more = query.Cursor != "" {
			page, err := finder.Find(ctx, query)
			if err != nil {
				yield(tasks.Result{}, err)
				return
			}
			for _, job := range page.Jobs {
				if !yield(job, nil) {
					return
				}
			}
			query.Cursor = page.Next
		}
	}
}

func (m directManager) Batches(ctx context.Context, tenant string) iter.Seq2[client.BatchStatus, error] {
	return func(yield func(client.BatchStatus, error) bool) {
		finder, _ := m.finder() // batches need no log
		for before, more := (time.Time{}), true; more; more = !before.IsZero() {
			page, next, err := finder.Batches(ctx, m.scope(tenant).Tenants, before, 100)
			if err != nil {
				yield(client.BatchStatus{}, err)
				return
			}
			for _, status := range page {
				if !yield(client.BatchStatus(status), nil) {
					return
				}
			}
			before = next
		}
	}
}

func (m directManager) Pause(ctx context.Context, tenant string) error {
	if tenant != queue.AllTenants && m.run.Config.Tenants[tenant] == nil {
		return fault.New(fault.NotFound, "the config has no tenant %q", tenant).WithHint("leave --tenant out to pause all jobs")
	}
	return m.queue.PauseJobs(ctx, tenant, m.user)
}

func (m directManager) Resume(ctx context.Context, tenant string) error {
	return m.queue.ResumeJobs(ctx, tenant)
}

func (m directManager) Pauses(ctx context.Context) (pauses []client.Paused, err error) {
	stored, err := m.queue.Pauses(ctx)
	for _, pause := range stored {
		pauses = append(pauses, client.Paused(pause))
	}
	return pauses, err
}

// apiManager works through the HTTP API.
type apiManager struct {
	*client.Client
	printer *Printer
}

func (m apiManager) Show(ctx context.Context, id string, wait bool) error {
	if isBatch(id) {
		return m.showBatch(ctx, id, wait)
	}
	get := m.Get
	if wait {
		get = m.Wait
	}
	result, err := get(ctx, id)
	if err != nil {
		return err
	}
	return m.printer.Print(resultOf(result), false)
}

func (m apiManager) showBatch(ctx context.Context, id string, wait bool) error {
	get := m.GetBatch
	if wait {
		get = m.WaitBatch
	}
	if _, err := get(ctx, id); err != nil {
		return err
	}
	for result, err := range m.Client.Find(ctx, client.Query{Batch: id}) {
		if err == nil && wait && !result.Ended() { // a later submission has queued it again
			result, err = m.Wait(ctx, result.ID)
		}
		if err != nil {
			return err
		}
		if err := m.printer.Print(resultOf(result), false); err != nil {
			return err
		}
	}
	return nil
}

func (m apiManager) Retry(ctx context.Context, id string) (int, error) {
	if !isBatch(id) {
		_, err := m.Client.Retry(ctx, id)
		return 1, err
	}
	before, err := m.GetBatch(ctx, id)
	if err != nil {
		return 0, err
	}
	_, err = m.RetryBatch(ctx, id)
	return int(before.Failed + before.Cancelled), err
}

func (m apiManager) Cancel(ctx context.Context, id string) (tasks.Result, error) {
	result, err := m.Client.Cancel(ctx, id)
	return resultOf(result), err
}

func (m apiManager) CancelBatch(ctx context.Context, id string) (int, error) {
	before, err := m.GetBatch(ctx, id)
	if err != nil {
		return 0, err
	}
	_, err = m.Client.CancelBatch(ctx, id)
	return int(before.Open), err
}

func (m apiManager) Find(ctx context.Context, query client.Query) iter.Seq2[tasks.Result, error] {
	return func(yield func(tasks.Result, error) bool) {
		for result, err := range m.Client.Find(ctx, query) {
			if !yield(resultOf(result), err) {
				return
			}
		}
	}
}
