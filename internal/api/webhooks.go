package api

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
)

// Endpoint is a configured receiver of webhooks.
type Endpoint struct {
	Name         string              `json:"name"`
	Tenant       string              `json:"tenant,omitempty"`
	Host         string              `json:"host" doc:"The rest of its address may be a secret."`
	Rotating     bool                `json:"rotating,omitempty" doc:"Its messages are signed with a previous secret too."`
	LastDelivery *telemetry.Delivery `json:"last_delivery,omitempty" doc:"The last attempt, within 35 days."`
}

// Endpoints lists endpoints by tenant and name.
type Endpoints struct {
	Webhooks []Endpoint `json:"webhooks" nullable:"false"`
}

func (s *Server) routeWebhooks() {
	handle(s, route(http.MethodGet, "/v1/webhooks", "listWebhooks", config.ScopeRead, "List the webhooks' endpoints, each with its last delivery"), s.listWebhooks)
}

func (s *Server) listWebhooks(ctx context.Context, c *caller, in *Among) (*reply[Endpoints], error) {
	scope, err := c.among(*in)
	if err != nil {
		return nil, err
	}
	deliveries, err := queue.Reports[*telemetry.Delivery](ctx, s.queue, telemetry.WebhookReports)
	endpoints := []Endpoint{}
	for _, tenant := range scope.Tenants {
		configured := c.config.WebhooksOf(tenant)
		for _, name := range slices.Sorted(maps.Keys(configured)) {
			address, _ := url.Parse(configured[name].URL) // the config has been checked
			endpoints = append(endpoints, Endpoint{
				Name: name, Tenant: tenant, Host: address.Host, Rotating: !configured[name].PreviousSecret.IsZero(),
				LastDelivery: deliveries[telemetry.WebhookName(tenant, name)],
			})
		}
	}
	return &reply[Endpoints]{Endpoints{endpoints}}, err
}
