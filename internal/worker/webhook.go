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
	"github.com/signmill/signmill/internal/queue"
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
	if endpoint := s.config.WebhooksOf(e.tenant)[name]; endpoint == nil {
		err = fmt.Errorf("this worker's config has no such endpoint")
	} else {
		err = post(ctx, s.webhooks, endpoint, id, e)
	}
	if err != nil {
		w.log.Warn("a webhook will be tried again", "job", id, "endpoint", name, "code", fault.CodeOf(err), "error", err)
	}
	return err
}

func (w *Worker) eventOf(ctx context.Context, id string) (event, error) {
	if strings.HasPrefix(id, queue.BatchPrefix) {
		status, err := w.client.Batch(id).Status(ctx)
		if err == nil && !status.Done {
			err = queue.ErrNotEnded
		}
		return event{"batch.done", time.Now().UTC(), status, status.Tenant}, err
	}
	result, err := w.client.Get(ctx, id)
	if err == nil && !result.State.Ended() { // it has been retried meanwhile
		err = queue.ErrNotEnded
	}
	return event{"job." + string(result.State), result.Updated, result, result.Job.Tenant}, err
}

func post(ctx context.Context, client *http.Client, endpoint *config.Webhook, id string, e event) error {
	key, err := endpoint.Secret.Read(ctx)
	if err != nil {
		return err
	}
	signer, err := standardwebhooks.NewWebhook(key)
	if err != nil {
		return fmt.Errorf("its secret, from %s, is not base64", endpoint.Secret)
	}
	body, err := json.Marshal(e)
	if err != nil {
		return err
	}
	// Every attempt to deliver the same data has the same id, by which the receiver drops repeats.
	data, _ := json.Marshal(e.Data)
	messageID := fmt.Sprintf("msg_%s_%.8x", id, sha256.Sum256(data))
	now := time.Now()
	signature, err := signer.Sign(messageID, now, body)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, endpoint.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = http.Header{
		"Content-Type": {"application/json"}, "Webhook-Id": {messageID},
		"Webhook-Timestamp": {strconv.FormatInt(now.Unix(), 10)}, "Webhook-Signature": {signature},
	}
	response, err := client.Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok { // its text has the URL, whose path may be a secret
		return failed.Err
	}
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // so that the connection is kept
	if response.StatusCode/100 != 2 && response.StatusCode != http.StatusGone {
		return fmt.Errorf("it answered %s", response.Status)
	}
	return nil
}
