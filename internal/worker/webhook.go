package worker

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
)

const (
	deliveryLife  = 35 * 24 * time.Hour // for which an endpoint's last delivery is shown
	maxRetryAfter = 24 * time.Hour
)

// event is the body of a webhook.
type event struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      any       `json:"data"`

	tenant string
}

// notify tells one of a tenant's endpoints that a job or batch has ended.
func (w *Worker) notify(ctx context.Context, id, name string) error {
	e, err := w.eventOf(ctx, id)
	if fault.CodeOf(err) == fault.NotFound {
		return nil
	}
	if err != nil {
		return err
	}
	s := w.hold()
	defer s.release()
	endpoint := s.config.WebhooksOf(e.tenant)[name]
	// An endpoint's Retry-After holds for all its messages.
	limit := w.queue.Limit("webhook:"+telemetry.WebhookName(e.tenant, name), 0)
	if busy, paused := errors.AsType[*queue.Busy](limit.Paused(ctx)); paused {
		return queue.Postpone(busy.Wait)
	}
	if endpoint == nil {
		err = errors.New("this worker's config has no such endpoint")
	} else {
		delivery := telemetry.Delivery{Time: time.Now().UTC(), Type: e.Type, ID: id}
		err = post(ctx, s.webhooks, limit, endpoint, e, &delivery)
		_ = w.queue.Report(ctx, telemetry.WebhookReports, telemetry.WebhookName(e.tenant, name), delivery, deliveryLife) // no reason to send it again
	}
	if err != nil {
		w.log.Warn("a webhook will be tried again", "job", id, "endpoint", name, "code", fault.CodeOf(err), "error", err)
	}
	return err
}

// post makes one attempt, and notes in delivery how it went.
func post(ctx context.Context, client *http.Client, limit *queue.Limit, endpoint *config.Webhook, e event, delivery *telemetry.Delivery) error {
	request, err := signedRequest(ctx, endpoint, delivery.ID, e)
	if err != nil {
		delivery.Error = "the message could not be signed; the worker's log has the cause" // tenants read this
		return err
	}
	response, err := client.Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok { // its text has the URL, whose path may be a secret
		err = failed.Err
	}
	if err != nil {
		delivery.Error = err.Error()
		return err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // so that the connection is kept
	delivery.Status = response.StatusCode
	delivery.Delivered = response.StatusCode/100 == 2
	if delivery.Delivered || response.StatusCode == http.StatusGone {
		return nil
	}
	err = fmt.Errorf("it answered %s", response.Status)
	if wait, given := netguard.RetryAfter(response.Header); given {
		limit.Pause(ctx, wait, err.Error())
		return queue.NotBefore(err, min(wait, maxRetryAfter))
	}
	return err
}

// eventOf returns the same event for each attempt, with the time at which the work ended.
func (w *Worker) eventOf(ctx context.Context, id string) (event, error) {
	if strings.HasPrefix(id, queue.BatchPrefix) {
		status, err := w.client.Batch(id).Status(ctx)
		if err != nil {
			return event{}, err
		}
		if !status.Done {
			return event{}, queue.ErrNotEnded
		}
		ended, err := w.queue.BatchEnded(ctx, id)
		if ended.IsZero() { // it is empty
			ended = status.Created
		}
		return event{"batch.done", ended, status, status.Tenant}, err
	}
	result, err := w.client.Get(ctx, id)
	if err == nil && !result.State.Ended() { // it has been retried meanwhile
		err = queue.ErrNotEnded
	}
	return event{"job." + string(result.State), result.Updated, result, result.Job.Tenant}, err
}

// signedRequest returns a message as Standard Webhooks has it. The timestamp in its header is that
// of the attempt, since receivers refuse an old one as a replay.
func signedRequest(ctx context.Context, endpoint *config.Webhook, id string, e event) (*http.Request, error) {
	body, err := json.Marshal(e)
	if err != nil {
		return nil, err
	}
	// Every attempt to deliver the same data has the same id, by which the receiver drops repeats.
	data, _ := json.Marshal(e.Data)
	messageID := fmt.Sprintf("msg_%s_%.8x", id, sha256.Sum256(data))
	now := time.Now()
	var signatures []string
	for _, source := range []secret.Source{endpoint.Secret, endpoint.PreviousSecret} {
		if source.IsZero() {
			continue
		}
		key, err := source.Read(ctx)
		if err != nil {
			return nil, err
		}
		signer, err := standardwebhooks.NewWebhook(key)
		if err != nil {
			return nil, fmt.Errorf("its secret, from %s, is not base64", source)
		}
		signature, err := signer.Sign(messageID, now, body)
		if err != nil {
			return nil, err
		}
		signatures = append(signatures, signature)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, endpoint.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = http.Header{
		"Content-Type": {"application/json"}, "Webhook-Id": {messageID},
		"Webhook-Timestamp": {strconv.FormatInt(now.Unix(), 10)}, "Webhook-Signature": {strings.Join(signatures, " ")},
	}
	return request, nil
}
